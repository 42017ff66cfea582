"""The CUDA kernels: their launch, and the self-check that comes before their first use."""

"""Computations of several kernels, on tensors that hold data and have no derivatives."""

"""The implementations of the kernels. `select` picks among those that are available."""

"""The implementations of the kernels. `select` picks among them."""

"""The public functions and modules. Each validates, and calls operators."""

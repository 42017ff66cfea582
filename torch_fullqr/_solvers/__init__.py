"""The public solvers: validate, then combine solves with a factored matrix."""

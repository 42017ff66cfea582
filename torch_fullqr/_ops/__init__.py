"""The operators and their derivatives, with a file for each family."""

"""The public factorizations: validate, then call an operator."""

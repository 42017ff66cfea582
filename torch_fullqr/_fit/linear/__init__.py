"""The linear problem of each curve at given parameters, and its projection."""

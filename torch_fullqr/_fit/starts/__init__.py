"""Starts from the data, and the best of several."""

"""A model recorded as a short program over columns, with its derivatives."""

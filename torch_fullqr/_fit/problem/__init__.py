"""The arguments of `fit`, validated and laid out."""

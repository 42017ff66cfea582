"""A matrix or a pair, factored once for any number of differentiable solves."""

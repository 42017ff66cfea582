"""The mathematics in plain, differentiable torch operations. docs/derivatives.md derives it.

`dX` is a tangent of X and `G_X` a cotangent.
"""

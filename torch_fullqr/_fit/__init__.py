"""Curve fitting by variable projection.

Throughout, F fits of s curves each have m points per curve, n coefficients per curve and k
nonlinear parameters per fit. s is 1 unless the curves share their parameters. Complex data are
turned into real data with twice the points and twice the coefficients.
"""

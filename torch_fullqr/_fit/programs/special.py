"""The Faddeeva function, by Weideman's rational approximation (SIAM J. Numer. Anal. 31, 1994).

In the upper half plane, with `d = L - i z` and `Z = (L + i z) / d`,

    w(z) = (2 p(Z) / d + 1 / sqrt(pi)) / d.
"""

from functools import cache
from math import pi

import numpy
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary


@cache
def weideman(single: bool) -> tuple[float, tuple[float, ...]]:
    """L, and the coefficients of p from the highest on, with enough terms for the precision."""
    terms = 18 if single else 40
    L, angles = (terms / 2**0.5) ** 0.5, numpy.arange(1 - 2 * terms, 2 * terms) * pi / (2 * terms)
    t = L * numpy.tan(angles / 2)
    cosines = numpy.cos(numpy.outer(numpy.arange(terms, 0, -1), angles))
    return L, tuple((cosines @ (numpy.exp(-t * t) * (L * L + t * t)) / (4 * terms)).tolist())


def polynomial(z: Tensor, coefficients: tuple[float, ...]) -> Tensor:
    """With the highest coefficient first. A recording takes this as one operation."""
    if has_torch_function_unary(z):
        return handle_torch_function(polynomial, (z,), z, coefficients)
    value = z * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * z + coefficient
    return value

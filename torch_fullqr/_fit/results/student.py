"""Quantiles of Student's t distribution, which torch lacks."""

from math import pi

import numpy
import torch
from torch import Tensor


def two_sided_quantile(level: float, dof: Tensor | None) -> Tensor:
    """The t with `P(|T| <= t) = level`, or NaN without degrees of freedom. None is infinitely many.

    With `t = sqrt(dof) tan(angle)`, that probability is proportional to the integral of
    `cos^(dof - 1)` up to the angle. It is concave, so Newton's method from zero cannot overshoot.
    """
    if dof is None:
        return -torch.special.ndtri(
            torch.tensor((1 - level) / 2, dtype=torch.float64, device="cpu")
        )
    values, places = dof.cpu().unique(return_inverse=True)
    nu = values.clamp(min=1).double()
    nodes, weights = map(torch.from_numpy, numpy.polynomial.legendre.leggauss(48))
    target = level * pi**0.5 / 2 * ((nu / 2).lgamma() - ((nu + 1) / 2).lgamma()).exp()
    angle = torch.zeros_like(nu)
    for _ in range(50):  # far out in the tail, a step gains only a factor e in probability
        integrand = (angle[:, None] * (nodes + 1) / 2).cos() ** (nu[:, None] - 1)
        angle = angle + (target - angle / 2 * (integrand @ weights)) / angle.cos() ** (nu - 1)
    return torch.where(values > 0, nu.sqrt() * angle.tan(), torch.nan)[places]

"""The choices that steer the iteration."""

from dataclasses import dataclass
from math import isfinite, sqrt
from numbers import Integral, Real

import torch

from ..._base.arguments import check_choice
from ..linear.linearize import JACOBIANS

METHODS = ("lm", "gauss-newton")


@dataclass(frozen=True)
class Options:
    """Validated options of one call."""

    jacobian: str
    damped: bool
    tolerance: float
    max_iterations: int


def read_options(
    jacobian: str, method: str, tol: float | None, max_iter: int, dtype: torch.dtype
) -> Options:
    """Check the user's options, and fill in the default tolerance."""
    check_choice("fit", "jacobian", jacobian, JACOBIANS)
    check_choice("fit", "method", method, METHODS)
    if not isinstance(max_iter, Integral):
        raise TypeError(f"fit: `max_iter` must be an integer; got {max_iter!r}.")
    if max_iter < 0:
        raise ValueError(f"fit: `max_iter` must not be negative; got {max_iter}.")
    if tol is None:
        # The sum of squares is then within a hundredth of a rounding error of its minimum.
        tol = sqrt(torch.finfo(dtype).eps) / 10
    if not isinstance(tol, Real):
        raise TypeError(f"fit: `tol` must be a number or None; got {tol!r}.")
    if not (isfinite(tol) and 0 <= tol < 1):
        raise ValueError(f"fit: `tol` must be at least 0 and less than 1; got {tol}.")
    return Options(jacobian, method == "lm", float(tol), int(max_iter))

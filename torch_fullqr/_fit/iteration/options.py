"""The choices that steer the iteration."""

from dataclasses import dataclass
from math import isfinite, sqrt
from numbers import Integral, Real

import torch

from ..._base.arguments import check_choice, check_nonnegative
from ..linear.linearize import JACOBIANS
from ..linear.losses import LOSSES, Loss, Poisson, Robust

METHODS = ("lm", "gauss-newton")
_JACOBIANS, _LOSSES = tuple(JACOBIANS), tuple(LOSSES)
# The loss is then within a hundredth of a rounding error of its minimum.
_TOLERANCES = {dtype: sqrt(torch.finfo(dtype).eps) / 10 for dtype in (torch.float32, torch.float64)}


@dataclass(frozen=True)
class Options:
    """Validated options of one call."""

    jacobian: str
    damped: bool
    tolerance: float
    max_iterations: int
    starts: int = 1
    searches: bool = False  # for a start in the data
    patient: bool = False  # whether the kernel lets the coefficients of a loss settle at every step


def read_options(
    jacobian: str,
    method: str,
    tol: float | None,
    max_iter: int,
    starts: int,
    searches: bool,
    dtype: torch.dtype,
) -> Options:
    """Check the user's options, and fill in the default tolerance."""
    check_choice("fit", "jacobian", jacobian, _JACOBIANS)
    check_choice("fit", "method", method, METHODS)
    for name, value in (("max_iter", max_iter), ("starts", starts)):
        if type(value) is not int and not isinstance(value, Integral):
            raise TypeError(f"fit: `{name}` must be an integer; got {value!r}.")
    if max_iter < 0:
        raise ValueError(f"fit: `max_iter` must not be negative; got {max_iter}.")
    if starts < 1:
        raise ValueError(f"fit: `starts` must be at least 1; got {starts}.")
    if tol is None:
        tol = _TOLERANCES[dtype]
    elif not isinstance(tol, Real):
        raise TypeError(f"fit: `tol` must be a number or None; got {tol!r}.")
    if not (isfinite(tol) and 0 <= tol < 1):
        raise ValueError(f"fit: `tol` must be at least 0 and less than 1; got {tol}.")
    return Options(jacobian, method == "lm", float(tol), int(max_iter), int(starts), searches)


def read_loss(name: str, f_scale: float) -> Loss:
    """As in SciPy, the linear loss ignores the scale."""
    check_choice("fit", "loss", name, _LOSSES)
    if (scale := check_nonnegative("fit", "f_scale", f_scale)) == 0:
        raise ValueError("fit: `f_scale` must be positive; got 0.")
    if name == "poisson" and scale != 1:
        raise ValueError(f'fit: loss="poisson" has no scale, so leave `f_scale` out; got {scale}.')
    return (
        Loss() if name == "linear" else Poisson(name) if name == "poisson" else Robust(name, scale)
    )

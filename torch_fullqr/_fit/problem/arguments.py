"""The arguments of `fit` that describe the problem, as they came."""

from typing import Any, NamedTuple

from ..linear.losses import Loss
from ..models.user import Function


class Arguments(NamedTuple):
    """Those that are not typed here may be tensors, arrays, lists or None."""

    basis: Function
    offset: Function | None
    x: Any
    y: Any
    alpha0: Any
    weights: Any
    shared: Any
    bounds: Any
    fixed: Any
    nonnegative: Any
    coefficient_bounds: Any
    real_coefficients: bool
    per_curve_x: bool
    nan_policy: str
    loss: Loss
    absolute_sigma: bool

"""The bounds of the coefficients."""

import torch
from torch import Tensor

from ..arrays import as_flags, spread
from .arguments import Arguments
from .parameters import check_order, read_pair


def is_constrained(given: Arguments) -> bool:
    """Whether the coefficients may have bounds."""
    return given.nonnegative is not False or given.coefficient_bounds is not None


def read_limits(given: Arguments, like: Tensor, curves: tuple[int, ...], n: int) -> Tensor | None:
    """`(prod(curves), n, 2)`, or None if there are none."""
    if not is_constrained(given):
        return None
    name, pair = "coefficient_bounds", given.coefficient_bounds
    pair = (None, None) if pair is None else pair
    try:  # bounds that all curves have in common are held once
        limits = read_pair(name, pair, like, (), n)
    except ValueError:
        limits = read_pair(name, pair, like, curves, n)
    if given.nonnegative is not False:
        mask = spread(
            "nonnegative", as_flags("nonnegative", given.nonnegative, like.device), (), (n,)
        )
        lower, upper = limits.unbind(-1)
        limits = torch.stack([lower.where(~mask | (lower > 0), 0), upper], -1)
    check_order(name, "coefficient", limits)
    return None if limits.isinf().all() else limits.expand(torch.Size(curves).numel(), -1, -1)

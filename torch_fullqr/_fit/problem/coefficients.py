"""The bounds of the coefficients."""

from math import inf

import numpy
import torch
from torch import Tensor

from ..arrays import NUMPY_TYPES, as_flags, moved, spread
from .arguments import Arguments
from .parameters import check_order, read_pair


def is_constrained(given: Arguments) -> bool:
    """Whether the coefficients may have bounds."""
    return given.nonnegative is not False or given.coefficient_bounds is not None


def read_limits(
    given: Arguments, like: Tensor, curves: tuple[int, ...], n: int, shape: tuple[int, ...]
) -> Tensor | None:
    """`(*shape, n, 2)`, or None if there are none. `curves` is that shape as the user sees it."""
    signs = None
    if given.nonnegative is not False:
        mask = as_flags("nonnegative", given.nonnegative)
        pairs = numpy.full((n, 2), inf, NUMPY_TYPES[like.dtype])
        pairs[:, 0] = numpy.where(
            spread("nonnegative", mask, (), (n,)) if mask.ndim else mask, 0, -inf
        )
        signs = moved(pairs, like.device) if mask.any() else None
    name, pair = "coefficient_bounds", given.coefficient_bounds
    if pair is None:
        return None if signs is None else signs.expand(*shape, n, 2)
    try:  # bounds that all curves have in common are held once
        limits = read_pair(name, pair, like, (), n)[0]
    except ValueError:
        limits = read_pair(name, pair, like, curves, n).unflatten(0, shape)
    if signs is not None:
        lower, upper = limits.unbind(-1)
        limits = torch.stack([lower.where(lower > signs[:, 0], signs[:, 0]), upper], -1)
    check_order(name, "coefficient", limits)
    return limits.expand(*shape, n, 2)

"""x, y and the weights, and which of their points are in use."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.arguments import cast
from ..._base.tuning import PIECE_ENTRIES
from ..arrays import beside, spread, with_mask
from .arguments import Arguments


class Data(NamedTuple):
    """Not yet broadcast or converted. All but x are on the device of y.

    x and the weights are copies.
    """

    x: Tensor
    y: Tensor
    weights: Tensor | None
    used: Tensor | None  # broadcasts to y
    missing_x: Tensor | None  # the entries of x that are left out


def _either(mask: Tensor | None, other: Tensor | None) -> Tensor | None:
    return other if mask is None else mask if other is None else mask | other


def _left_out(name: str, values: Tensor, mask: Tensor | None, nan_policy: str) -> Tensor | None:
    if nan_policy != "propagate":
        nan = values.isnan() if mask is None else values.isnan() & ~mask
        if nan_policy == "raise" and (count := int(nan.sum())):
            raise ValueError(
                f'fit: with nan_policy="raise", `{name}` must have no NaN; got {count}.'
            )
        mask = _either(mask, nan)
    return mask if mask is not None and mask.any() else None


def read_data(given: Arguments) -> Data:
    """A masked entry is left out under every `nan_policy`."""
    y, masked = with_mask("y", given.y, given.x if isinstance(given.x, Tensor) else None)
    unused = _left_out("y", y, masked, given.nan_policy)
    if masked is not None and unused is not None:
        y = y.where(~masked, torch.nan if y.is_floating_point() or y.is_complex() else 0)
    elif y.numel() <= PIECE_ENTRIES:  # only `plot` and the saved state look at y again
        y = y.clone()
    y = y.resolve_neg() if y.is_neg() else y
    x, masked = with_mask("x", given.x)
    missing_x = _left_out("x", x, masked, given.nan_policy)
    weights = None
    if given.weights is not None:
        weights, masked = with_mask("weights", given.weights)
        if weights.is_complex():
            raise TypeError(f"fit: `weights` must be real; got {weights.dtype}.")
        if (missing := _left_out("weights", weights, masked, given.nan_policy)) is not None:
            weights = weights.masked_fill(missing, 0)
        weights = beside(weights, y, copy=True).resolve_neg()
    missing_x = None if missing_x is None else missing_x.to(y.device)
    return Data(x.clone(), y, weights, None if unused is None else ~unused, missing_x)


def read_x(x: Tensor, like: Tensor, curves: tuple[int, ...] | None) -> Tensor:
    """x with the precision and device of `like`. If the `curves` have their own, on one axis."""
    x = cast(x, like.dtype.to_complex() if x.is_complex() else like.dtype)
    x = x if x.device == like.device else x.to(like.device)
    x = x.resolve_neg() if x.is_neg() else x
    if curves is None:
        return x
    if x.ndim <= len(curves):
        raise ValueError(
            f"fit: with per_curve_x=True, `x` must have the batch dimensions {curves} and then "
            f"the points; got shape {tuple(x.shape)}."
        )
    return spread("x", x, curves, tuple(x.shape[len(curves) :]))


def by_point(flags: Tensor, axis: int, points: int) -> Tensor | None:
    """The points at which x has a flag, if `axis` is that of the points."""
    if flags.ndim <= axis or flags.shape[axis] != points:
        return None
    return flags.unsqueeze(-1).flatten(axis + 1).any(-1)


def points_in_use(data: Data, axis: int) -> Tensor | None:
    """What `used` and x leave, if not all."""
    missing = None if data.missing_x is None else by_point(data.missing_x, axis, data.y.shape[-1])
    unused = _either(None if data.used is None else ~data.used, missing)
    return None if unused is None else ~unused


def check_counts(data: Data, used: Tensor | None) -> None:
    """For the Poisson loss."""
    y, weights = data.y, data.weights
    if y.is_complex():
        raise ValueError('fit: loss="poisson" needs counts; got a complex `y`.')
    if weights is not None and ((weights != 0) & (weights != 1)).any():
        raise ValueError(
            'fit: with loss="poisson" the counts give their own variances, so `weights` can only '
            "select points, by 0 and 1."
        )
    negative = y < 0
    for selected in (used, None if weights is None else weights != 0):
        negative = negative if selected is None else negative & selected
    if negative.any():
        raise ValueError(
            f'fit: loss="poisson" needs counts, but `y` has {int(negative.sum())} negative values. '
            "Fit a background instead of subtracting it."
        )

"""The dtypes of a fit."""

from functools import reduce

import torch
from torch import Tensor

from ..._base.tuning import HOST_ENTRIES
from ..._base.warning import warn

# x is far from zero beyond this multiple of its range. A parameter among its values then has five
# bits fewer than the distances between them, and so do the columns made from it.
_FAR = 32
# Beyond this, float32 places such a parameter no closer than a hundredth of a whole number.
_FINE = 2**16
# A fit stops at the rounding error of y, which hides a signal this much smaller than its baseline.
_HIGH = 256
_EXACT = 2**24  # the integers that float32 holds
_FINEST = 2**33  # at this multiple of its range, float64 rounds x by a millionth of that


def _is_integer(X: Tensor) -> bool:
    return not (X.is_floating_point() or X.is_complex())


def _farthest(x: Tensor, axis: int) -> float:
    """The largest size of a predictor that is far from zero, or 0."""
    if x.is_complex() or x.ndim <= axis or x.numel() == 0:
        return 0
    x = (x if x.is_cpu or x.numel() > HOST_ENTRIES else x.cpu()).detach().double()
    low, high = (
        x.where(x.isfinite(), torch.inf).amin(axis),
        x.where(x.isfinite(), -torch.inf).amax(axis),
    )
    size = low.abs().maximum(high.abs())
    # A stray value, such as one that pads a curve, widens the range but not the usual gap.
    gaps, count = x.diff(dim=axis).abs(), x.shape[axis]
    narrow = (gaps > 0) & (x.narrow(axis, 1, count - 1).abs() > _FAR * count * gaps)
    is_far = (size > _FAR * (high - low)) | (2 * narrow.sum(axis) > (gaps > 0).sum(axis))
    return float(size.where((high > low) & is_far, 0).max())


def _has_high_baseline(y: Tensor) -> bool:
    """Whether a curve is far from zero for its range."""
    if y.is_complex():
        return any(map(_has_high_baseline, (y.real, y.resolve_conj().imag)))
    if y.numel() == 0:
        return False
    y = y.detach() if y.dtype.is_signed else y.float()  # torch cannot compare every unsigned type
    low, high = y.amin(-1).float(), y.amax(-1).float()
    if low.isnan().any():
        low, high = y.nan_to_num(torch.inf).amin(-1), y.nan_to_num(-torch.inf).amax(-1)
    return bool(((high > low) & (low.abs() > _HIGH * (high - low))).any())


def _is_beyond(X: Tensor, exact: int) -> bool:
    """Whether it has integers above that size."""
    can_be = _is_integer(X) and X.itemsize > 2 and X.numel() > 0
    return can_be and max(int(X.max()), -int(X.min())) > exact


def _warn_of_rounding(x: Tensor) -> None:
    if _is_beyond(x, 2**53) and (int(x.max()) - int(x.min())) * _FINEST < int(x.abs().max()):
        warn("fit: even float64 rounds these integers of `x` noticeably. Subtract the first one.")


def precisions(
    typed: list[Tensor], default: torch.dtype, x: Tensor, points_axis: int, y: Tensor
) -> tuple[list[torch.dtype], torch.dtype]:
    """The real dtypes in which to try the fit, the best first, and that of the results.

    Single precision gives way where it would lose what x or y hold.
    """
    _warn_of_rounding(x)
    dtypes = {t.dtype.to_real() for t in typed if not _is_integer(t)}
    result = reduce(torch.promote_types, dtypes or {default})
    if y.is_mps:
        if x.dtype.itemsize == 8 and x.is_cpu and _farthest(x, points_axis):
            warn("fit: `x` is far from zero for a device without float64. Subtract its offset.")
        if _has_high_baseline(y):
            warn("fit: `y` is far from zero for a device without float64. Subtract its baseline.")
        return [torch.float32], torch.float32 if result == torch.float64 else result
    if result == torch.float64:
        return [result], result
    farthest = _farthest(x, points_axis)
    large = _is_beyond(x, _EXACT) or _is_beyond(y, _EXACT)
    if large or (_is_integer(x) and farthest > _FINE):
        result = torch.float64
    is_lossy = bool(large or farthest) or _has_high_baseline(y)
    return [torch.float64] * is_lossy + [torch.float32], result

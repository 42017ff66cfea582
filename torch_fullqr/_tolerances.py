"""Default tolerances."""

import torch


def pivot_tolerance(dtype: torch.dtype) -> float:
    """Below this fraction of its column of R, a pivot is rounding noise to the derivative."""
    return 8 * torch.finfo(dtype).eps


def rank_tolerance(dtype: torch.dtype, size: int) -> float:
    """Below this fraction of its own norm, what is left of a column is rounding noise.

    `size` is the longer side of the matrix. The kernels add long sums in runs, so their error
    grows slowly; the customary `size * eps` would be 0.12 at a million rows in float32.
    """
    return 8 * max(size**0.25, 2) * torch.finfo(dtype).eps


def consistency_tolerance(dtype: torch.dtype) -> float:
    """The backward error up to which dependent equations agree.

    It is generous because right-hand sides carry the rounding of whatever computed them.
    """
    return 4 * torch.finfo(dtype).eps ** (2 / 3)

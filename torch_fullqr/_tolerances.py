"""Default tolerances."""

import torch


def pivot_tolerance(dtype: torch.dtype) -> float:
    """Below this fraction of its column of R, a pivot is rounding noise to the derivative."""
    return 8 * torch.finfo(dtype).eps

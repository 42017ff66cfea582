"""What the derivatives of QR do about small pivots. csrc/kernels/weak_pivots.h is the same in C++.

The rules divide by each pivot, which magnifies rounding errors. docs/derivatives.md says more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.modes import marks_nothing
from .._base.tolerances import error_growth
from .norms import column_norms, magnitudes, over, squared_norms
from .triangular import divide, front, identity, top


class WeakPivots(NamedTuple):
    """The pivots of R. The masks are constants."""

    present: Tensor  # (..., 1, 1): whether one is small beside the largest entry of R
    dependent: Tensor  # (..., k): the columns up to this one are dependent, to rounding
    dropped: Tensor  # (..., k): left out of the solves with R
    tolerance: float


def largest_from_here(sizes: Tensor, axis: int) -> Tensor:
    return sizes.flip(axis).cummax(axis).values.flip(axis)


def find_weak_pivots(
    R: Tensor, m: int, tolerance: float, Q1: Tensor | None = None
) -> WeakPivots | None:
    """Examine the factor R of a matrix with m rows. None if there is seen to be no weak pivot.

    Forward mode passes the leading columns Q1 if Q is square, and so can spare any pivot.
    """
    k, limits = min(R.shape[-2:]), torch.finfo(R.dtype)
    if k == 0:
        return None
    R, tolerance = top(R.detach(), k), tolerance * error_growth(torch.sym_max(m, R.shape[-1]))
    sizes = magnitudes(R)
    pivots = sizes.diagonal(dim1=-2, dim2=-1)
    underflows = pivots < limits.tiny
    weak = underflows | (pivots <= limits.eps**0.5 * sizes.amax((-2, -1)).unsqueeze(-1))
    if marks_nothing(weak):
        return None
    present, rows, columns = weak.any(-1, keepdim=True), sizes.amax(-1), front(sizes, k).amax(-2)

    # Column j of the equilibrated inverse has the norm sqrt(1 + |c|^2) / pivot, where c combines
    # the earlier columns to column j.
    noise = underflows | (pivots <= tolerance * columns)
    inverse = divide(columns.diag_embed().to(R.dtype), front(R, k), noise)
    dependent = present & (noise | ~(tolerance**2 * squared_norms(inverse) < 1))
    magnifies = pivots <= limits.eps**0.5 * rows
    if Q1 is not None:
        # A tangent has no `without_noise`, so a pivot stays only if it is a small entry of A, and
        # not what a cancellation left.
        of_Q = magnitudes(Q1.detach())
        mixed = front(of_Q + identity(of_Q, m, k), k - 1).cumsum(-1)  # rows, by earlier reflectors
        terms = columns * (of_Q * torch.nn.functional.pad(mixed, (1, 0))).sum(-2)
        magnifies = magnifies | (pivots <= limits.eps**0.5 * terms)
    dropped = underflows | (dependent & (magnifies | (pivots < limits.tiny / limits.eps)))
    return WeakPivots(present.unsqueeze(-1), dependent, dropped, tolerance)


def faint_pivots(R: Tensor, pivots: WeakPivots) -> Tensor:
    """Which are about rounding error beside the rows from their own on. R is triangular."""
    sizes = top(magnitudes(R), pivots.dropped.shape[-1])
    later = largest_from_here(sizes.amax(-1), -1)
    return sizes.diagonal(dim1=-2, dim2=-1) <= 8 * pivots.tolerance * later


def usable_cotangent(G_R: Tensor, pivots: WeakPivots | None) -> Tensor:
    """Below the diagonal `G_R` cancels out unless a pivot is weak, and may hold anything."""
    upper = G_R.triu()
    if pivots is None:
        return upper
    return torch.where(pivots.present & (magnitudes(G_R.detach()) < torch.inf), G_R, upper)


def noise_level(R: Tensor, G_Q1: Tensor | None, G_R: Tensor, pivots: WeakPivots) -> Tensor:
    """As a row: the rounding error of each column of `Q^H G_Q - G_R R^H`, from its diagonal on.

    It is zero where there is no weak pivot to magnify it.
    """
    of_R, of_G_R = magnitudes(R.detach()), magnitudes(G_R.detach())
    products = largest_from_here(of_G_R, -2) * of_R + of_G_R * largest_from_here(of_R, -2)
    terms = front(products.sum(-1), pivots.dependent.shape[-1])
    if G_Q1 is not None:
        later = largest_from_here(column_norms(G_Q1.detach()).squeeze(-2), -1)
        # Behind a dependent column lie tiny rows of R. If they went through another factorization,
        # they came back with the errors of the largest. Without G_R's lower part, though, they
        # leave tiny terms that count.
        whole = of_G_R.tril(-1).amax((-2, -1)).unsqueeze(-1) > 0
        terms = terms + torch.where(pivots.dependent & whole, front(later, 1), later)
    return (pivots.tolerance * terms.unsqueeze(-2)).nan_to_num(0, 0) * pivots.present


def without_noise(N: Tensor, level: Tensor | None) -> Tensor:
    """N with zeros for the columns that cancelled to rounding error, and with its derivatives."""
    if level is None:
        return N
    cancelled = squared_norms(over(N.detach(), level)).unsqueeze(-2) <= 1
    return N - torch.where(cancelled, N.detach(), 0)

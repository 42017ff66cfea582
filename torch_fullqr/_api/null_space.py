"""Orthonormal bases of null spaces."""

from numbers import Integral

import torch
from torch import Tensor

from .._base.arguments import cast, check_rtol, matrix
from .._ops.base.operator import as_numbers
from .._ops.null_space import NullSpace, Rank


def _common_rank(A: Tensor, rtol: float | None) -> int:
    """The rank that the finite matrices of the batch share."""
    try:
        (ranks,) = Rank.call(A, rtol)
        found = sorted(set(as_numbers(ranks[A.isfinite().flatten(-2).all(-1)])))
    except RuntimeError as error:
        raise ValueError(
            "null_space: the shape of the result depends on the data, which vmap, export, traces "
            "and the meta device cannot read. Pass `rank=`."
        ) from error
    if len(found) > 1:
        raise ValueError(
            f"null_space: the matrices in `A` have the ranks {found}, so their null spaces have "
            f"no common shape. Split the batch, or pass `rank=`: rank={found[-1]} gives the "
            "columns that all of them have."
        )
    return found[0] if found else min(A.shape[-2:])


def _checked_rank(A: Tensor, rank: int, rtol: float | None) -> int:
    if isinstance(rank, bool) or not isinstance(rank, (Integral, torch.SymInt)):
        raise TypeError(f"null_space: `rank` must be an int; got {type(rank).__name__}.")
    if not 0 <= rank <= min(A.shape[-2:]):
        raise ValueError(
            f"null_space: `rank` must lie between 0 and {min(A.shape[-2:])} for A "
            f"{tuple(A.shape)}; got {rank}."
        )
    if rtol is not None:
        raise ValueError("null_space: `rank` leaves nothing for `rtol` to decide; pass only one.")
    return rank


def null_space(A: Tensor, *, rank: int | None = None, rtol: float | None = None) -> Tensor:
    """An orthonormal basis N of the null space: `A N = 0`.

    The basis jumps where a pivot changes, as any must somewhere; `N N^H` does not.

    Args:
        A: `(..., m, n)`.
        rank: The rank of A, which fixes the shape of the result. vmap and `torch.compile` need it.
            By default it is found from the data, and must be the same throughout the batch. If A
            has a higher rank, as noisy data do, it is projected onto that many pivot columns first.
        rtol: As for `lstsq`, if `rank` is not given.

    Returns:
        `(..., n, n - rank)`.
    """
    A, dtype = matrix("null_space", A)
    rtol = check_rtol("null_space", rtol)
    rank = _common_rank(A, rtol) if rank is None else _checked_rank(A, rank, rtol)
    return cast(NullSpace.call(A, rank)[0], dtype)

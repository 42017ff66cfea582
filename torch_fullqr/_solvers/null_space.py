"""Orthonormal bases of null spaces."""

from numbers import Integral

import torch
from torch import Tensor

from .._autograd.null_basis import null_basis
from .._autograd.operator import Tensors
from .._base.arguments import cast, check_rtol, matrix
from .._factorizations.explicit import factor
from .._factorizations.pivoted import order_columns
from .._factors import full_rank
from .._factors.factored import factored, truncated
from .._rules.norms import poison
from .._rules.triangular import restore_rows, take_rows

_PROVEN_FULL = 2  # a flag of csrc/kernels/null_space.h


def _common_rank(A: Tensor, rtol: float | None) -> int:
    """The rank that the finite matrices of the batch share."""
    _, ranks = order_columns(A, rtol)
    try:
        if torch.jit.is_tracing():
            raise NotImplementedError("a trace would keep this rank for every input")
        found = sorted(set(ranks[A.isfinite().flatten(-2).all(-1)].tolist()))
    except (RuntimeError, NotImplementedError) as error:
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
    rank = rank if rank is None else _checked_rank(A, rank, rtol)
    m, n = A.shape[-2:]
    fused, found = (A.is_cpu or rank is None) and full_rank.applies(A), None  # it looks at a flag

    def at(rank: int) -> Tensors:
        return null_basis(A, rank, lambda A: (_basis(A, rank),))

    if fused and m < n and rank is None and rtol is None:
        found = at(m)
        if found[1].real.min() == _PROVEN_FULL:
            return cast(found[0], dtype)
    known = _common_rank(A, rtol) if rank is None else rank
    if found is None or known != m:
        found = at(known) if fused and 0 < known < n else None
    return cast(full_rank.completed(found, lambda A: (_basis(A, known),), A)[0], dtype)


def _basis(A: Tensor, rank: int) -> Tensor:
    """csrc/kernels/null_space.h chooses the same one."""
    n, positions = A.shape[-1], torch.arange(A.shape[-1], device=A.device)
    most = A.new_full((*A.shape[:-2], 1, 1), rank)
    factors = (truncated if rank < min(A.shape[-2:]) else factored)(A, None, most)
    # The rows of A may be nearly parallel, so the row space is spanned by the projections of some
    # coordinate axes instead. The weights keep structured matrices away from ties in that choice.
    pivots, _ = order_columns(factors.Z.mH * torch.exp(-positions / n).to(A.dtype), 0.0)
    order = torch.cat([part.sort().values for part in pivots.split([rank, n - rank], -1)], -1)
    axes = (positions.unsqueeze(-1) == order[..., None, :rank]).to(A.dtype)
    spanning = axes - factors.transposed().solve(axes)[1]
    Q, _ = factor(take_rows(spanning, order), "complete")
    return restore_rows(Q[..., rank:], order) - poison(A.detach())

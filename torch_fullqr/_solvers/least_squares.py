"""Minimum-norm least squares, the pseudo-inverse and orthogonal projection."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._algorithms.row_blocks import block_count
from .._autograd.solvers import as_integers
from .._base.arguments import cast, check_flags, check_rtol, matrix, real_dtype
from .._factors import any_rank, full_rank
from .._factors.factored import Folding, factored
from .._factors.rows import Rows
from .._rules.triangular import identity
from .system import System, locate, shaped, shaped_squares, system

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# With no more rows than this beyond the columns, an m x m identity costs less than forming Q.
_SPARE_ROWS = 32


class LstsqResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor


def _located(
    caller: str, A: Tensor, B: Tensor, rtol: float | None, group: "ProcessGroup | None"
) -> tuple[System, Rows, float | None]:
    rtol = check_rtol(caller, rtol)
    return *locate(caller, group, A, lambda: system(caller, A=A, B=B), ("rtol", rtol)), rtol


def _least_squares(
    A: Tensor, B: Tensor, rtol: float | None, rows: Rows, vector: bool
) -> Sequence[Tensor]:
    """The results of `lstsq`, for one batch shape and in the dtype of the computation."""
    untracked = rows.are_local and any_rank.applies(A, B)

    # Dynamo in torch 2.6 cannot evaluate this annotation of an inner function, so it is quoted.
    def at_any_rank(A: Tensor, B: Tensor) -> "Sequence[Tensor]":
        if untracked:
            X, _, squares, rank = any_rank.solve(A, B, rtol, "xskv" if vector else "xsk")
            return X, squares, rank
        factors = rows.factored(A, rtol)
        X, residual = factors.solve(B)
        squares = rows.total(full_rank.squares_of(residual))
        return *as_returned(X, squares), as_integers(factors.rank).squeeze(-1)

    def as_returned(X: Tensor, squares: Tensor) -> "Sequence[Tensor]":
        return shaped(X, vector, A.dtype), shaped_squares(squares, vector, A.dtype)

    at_once = untracked and (not A.is_cpu or block_count(A, B) < 2)
    if found := rows.are_local and not at_once and full_rank.least_squares(A, B, rtol):
        X, squares, proven = found
        rank = A.new_full(A.shape[:-2], min(A.shape[-2:]), dtype=torch.int64)
        return full_rank.completed((*as_returned(X, squares), rank, proven), at_any_rank, A, B)
    return at_any_rank(A, B)


def lstsq(
    A: Tensor, B: Tensor, *, rtol: float | None = None, group: "ProcessGroup | None" = None
) -> LstsqResult:
    """The X of least norm that minimizes `|A X - B|`, for any shape and rank.

    Derivatives are those at constant rank. Batch shapes broadcast, and each A is factored once.

    Args:
        A: `(..., m, n)`.
        B: `(..., m, s)`, or vectors: `(m,)`, or `(..., m)` with the batch shape of A.
        rtol: Pivots up to `rtol` times the largest count as zero. By default a column is dependent
            when what is left of it is rounding noise against its own norm, whatever its scale.
        group: A process group over which the rows of A and B are split. Every rank gets the results
            of the whole problem.

    Returns:
        The named tuple `(solution, residuals, rank)`: `(..., n, s)`, the squared norms of the
        residuals `(..., s)`, and int64 `(...)`. For vectors there is no axis s.
    """
    (A, B, vector, dtype, _), rows, rtol = _located("lstsq", A, B, rtol, group)
    if A.shape[:-2] == B.shape[:-2]:
        X, squares, rank = _least_squares(A, B, rtol, rows, vector)
    else:
        folding = Folding(A, B)
        X, squares, rank = _least_squares(folding.matrix(A), folding.sides, rtol, rows, False)
        X = shaped(folding.restore(X).mT.contiguous().mT, vector, X.dtype)
        squares = shaped_squares(folding.restore(squares.unsqueeze(-2)), vector, X.dtype)
        if rank.shape != folding.batch:
            rank = rank.reshape(A.shape[:-2]).expand(folding.batch).contiguous()
    return LstsqResult(cast(X, dtype), cast(squares, real_dtype(dtype)), rank)


def project(
    A: Tensor,
    B: Tensor,
    *,
    complement: bool = False,
    rtol: float | None = None,
    group: "ProcessGroup | None" = None,
) -> Tensor:
    """The orthogonal projection `A A^+ B` of B onto the range of A, with no m x m matrix.

    Args:
        A: `(..., m, n)`, of any rank.
        B: As for `lstsq`.
        complement: Project onto the orthogonal complement of the range instead.
        rtol: As for `lstsq`.
        group: As for `lstsq`. Each rank gets its own rows of the projection.

    Returns:
        The shape of B, with the batch shapes broadcast.
    """
    check_flags("project", complement=complement)
    (A, B, vector, dtype, _), rows, rtol = _located("project", A, B, rtol, group)
    folding = Folding(A, B)
    inputs = folding.matrix(A), folding.sides
    if rows.are_local and any_rank.applies(*inputs):
        residual = any_rank.solve(*inputs, rtol, "r")[1]
    else:
        found = full_rank.residual(*inputs, rtol) if rows.are_local else None
        (residual,) = full_rank.completed(
            found, lambda A, B: rows.factored(A, rtol).solve(B)[1:], *inputs
        )
    residual = folding.restore(residual)
    return shaped(residual if complement else B - residual, vector, dtype)


def pinv(A: Tensor, *, rtol: float | None = None) -> Tensor:
    """The Moore-Penrose pseudo-inverse, differentiable at constant rank.

    Args:
        A: `(..., m, n)`.
        rtol: As for `lstsq`.

    Returns:
        `(..., n, m)`, contiguous as torch's is.
    """
    A, dtype = matrix("pinv", A)
    rtol = check_rtol("pinv", rtol)

    def at_any_rank(A: Tensor) -> "Sequence[Tensor]":
        *batch, m, n = A.shape
        if any_rank.applies(A, A) and m <= n + _SPARE_ROWS:
            I = identity(A, m, m).expand(*batch, m, m)
            return (any_rank.solve(A, I, rtol, "x")[0].contiguous(),)
        factors = factored(A, rtol)
        if m <= n:
            return (factors.solve(identity(A, m, m))[0].contiguous(),)
        return (factors.transposed().solve(identity(A, n, n))[0].mH.resolve_conj().contiguous(),)

    return cast(full_rank.completed(full_rank.inverse(A, rtol), at_any_rank, A)[0], dtype)

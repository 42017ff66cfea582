"""Minimum-norm least squares, the pseudo-inverse and orthogonal projection."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._arguments import batch_shape, cast, check_flags, check_rtol, matrix, promote, right_hand_side
from ._factored import Factored, as_integers, factored
from ._rules.norms import squared_norms
from ._rules.triangular import identity


class LstsqResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor


def _system(
    caller: str, A: Tensor, B: Tensor, rtol: float | None
) -> tuple[Factored, Tensor, bool, torch.dtype]:
    """A factored, B as a matrix, whether B was a vector, and the dtype of the results."""
    rtol = check_rtol(caller, rtol)
    (A, B), dtype = promote(caller, ("B",), A=A, B=B)
    B, vector = right_hand_side(caller, A=A, B=B)
    batch_shape(caller, A=A, B=B)
    return factored(A, rtol), B, vector, dtype


def shaped(X: Tensor, vector: bool, dtype: torch.dtype) -> Tensor:
    """A result with a last axis for the right-hand sides, without it if they were a vector."""
    return cast(X.squeeze(-1) if vector else X, dtype if X.is_complex() else dtype.to_real())


def lstsq(A: Tensor, B: Tensor, *, rtol: float | None = None) -> LstsqResult:
    """The X of least norm that minimizes `|A X - B|`, for any shape and rank.

    Derivatives are those at constant rank. Batch shapes broadcast, and each A is factored once.

    Args:
        A: `(..., m, n)`.
        B: `(..., m, s)`, or vectors: `(m,)`, or `(..., m)` with the batch shape of A.
        rtol: Pivots up to `rtol` times the largest count as zero. By default a column is dependent
            when what is left of it is rounding noise against its own norm, whatever its scale.

    Returns:
        The named tuple `(solution, residuals, rank)`: `(..., n, s)`, the squared norms of the
        residuals `(..., s)`, and int64 `(...)`. For vectors there is no axis s.
    """
    system, B, vector, dtype = _system("lstsq", A, B, rtol)
    X, residual = system.solve(B)
    rank = as_integers(system.rank).squeeze(-1).expand(X.shape[:-2]).contiguous()
    return LstsqResult(
        shaped(X, vector, dtype), shaped(squared_norms(residual), vector, dtype), rank
    )


def project(A: Tensor, B: Tensor, *, complement: bool = False, rtol: float | None = None) -> Tensor:
    """The orthogonal projection `A A^+ B` of B onto the range of A, with no m x m matrix.

    Args:
        A: `(..., m, n)`, of any rank.
        B: As for `lstsq`.
        complement: Project onto the orthogonal complement of the range instead.
        rtol: As for `lstsq`.

    Returns:
        The shape of B, with the batch shapes broadcast.
    """
    check_flags("project", complement=complement)
    system, B, vector, dtype = _system("project", A, B, rtol)
    _, residual = system.solve(B)
    return shaped(residual if complement else B - residual, vector, dtype)


def pinv(A: Tensor, *, rtol: float | None = None) -> Tensor:
    """The Moore-Penrose pseudo-inverse, differentiable at constant rank.

    Args:
        A: `(..., m, n)`.
        rtol: As for `lstsq`.

    Returns:
        `(..., n, m)`.
    """
    A, dtype = matrix("pinv", A)
    system = factored(A, check_rtol("pinv", rtol))
    m, n = A.shape[-2:]
    if m <= n:
        return cast(system.solve(identity(A, m, m))[0], dtype)
    return cast(system.transposed().solve(identity(A, n, n))[0].mH.resolve_conj(), dtype)

"""Minimum-norm least squares, the pseudo-inverse and orthogonal projection."""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from .._autograd.solvers import as_integers
from .._base.arguments import cast, check_flags, check_rtol, matrix
from .._factors.factored import factored
from .._factors.rows import Rows
from .._rules.norms import squared_norms
from .._rules.triangular import identity
from .system import System, locate, shaped, system

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class LstsqResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor


def _solve(
    caller: str, A: Tensor, B: Tensor, rtol: float | None, group: "ProcessGroup | None"
) -> tuple[Tensor, Tensor, Tensor, System, Rows]:
    """The solution, the residual and the rank, and what they came from."""
    rtol = check_rtol(caller, rtol)
    found, rows = locate(caller, group, A, lambda: system(caller, A=A, B=B), ("rtol", rtol))
    factors = rows.factored(found.A, rtol)
    return *factors.solve(found.B), factors.rank, found, rows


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
    X, residual, rank, (A, _, vector, dtype), rows = _solve("lstsq", A, B, rtol, group)
    if X.shape[:-2] != A.shape[:-2]:  # a shared A leaves the batch axes out of order in memory
        X = X.mT.contiguous().mT
    residuals = rows.total(squared_norms(residual))
    rank = as_integers(rank).squeeze(-1).expand(X.shape[:-2]).contiguous()
    return LstsqResult(shaped(X, vector, dtype), shaped(residuals, vector, dtype), rank)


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
    _, residual, _, (_, B, vector, dtype), _ = _solve("project", A, B, rtol, group)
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
    factors = factored(A, check_rtol("pinv", rtol))
    m, n = A.shape[-2:]
    if m <= n:
        X = factors.solve(identity(A, m, m))[0]
    else:
        X = factors.transposed().solve(identity(A, n, n))[0].mH.resolve_conj()
    return cast(X.contiguous(), dtype)

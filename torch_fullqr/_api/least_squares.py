"""Minimum-norm least squares, the pseudo-inverse and orthogonal projection."""

from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from .._backends.least_squares import Options
from .._base.arguments import cast, check_flags, check_rtol, is_aligned, matrix
from .._ops.base.repeat import fixed, repeated
from .._ops.least_squares import LeastSquares
from .._ops.rows import Rows
from .._rules.triangular import identity
from .equations import Equations, equations, locate, shaped, shaped_squares

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class LstsqResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor


def _located(
    caller: str, A: Tensor, B: Tensor, rtol: float | None, group: "ProcessGroup | None"
) -> tuple[Equations, Rows]:
    return locate(caller, group, A, lambda: equations(caller, A=A, B=B), ("rtol", rtol))


def least_squares(
    A: Tensor, B: Tensor, options: Options, group: "ProcessGroup | None"
) -> LstsqResult:
    """`lstsq`, with the operator's options."""
    if group is None and is_aligned(A, B):  # then the operator's results are the user's
        X, _, squares, rank, *_ = LeastSquares.call(A, B, None, None, *options)
        return LstsqResult(X, squares, rank)
    (A, B, vector, dtype, _), rows = _located("lstsq", A, B, options.rtol, group)
    X, _, squares, rank = rows.solve(A, B, options)
    X = shaped(X.mT.contiguous().mT, vector, dtype)
    return LstsqResult(X, shaped_squares(squares, vector, dtype), rank)


@repeated(2)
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
    return least_squares(A, B, Options(check_rtol("lstsq", rtol), warns=True), group)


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
    options = Options(check_rtol("project", rtol), warns=True, with_residual=True)
    (A, B, vector, dtype, _), rows = _located("project", A, B, options.rtol, group)
    residual = rows.solve(A, B, options)[1]
    return shaped(residual if complement else B - residual, vector, dtype)


def pinv(A: Tensor, *, rtol: float | None = None) -> Tensor:
    """The Moore-Penrose pseudo-inverse, differentiable at constant rank.

    Args:
        A: `(..., m, n)`.
        rtol: As for `lstsq`.

    Returns:
        `(..., n, m)`, contiguous as torch's is.
    """
    X = _inverse(A, rtol)
    return (X.mH.resolve_conj() if A.shape[-2] > A.shape[-1] else X).contiguous()


@repeated(1)
def _inverse(A: Tensor, rtol: float | None) -> Tensor:
    """`A^+`, or its adjoint if A is tall: the right-hand side is the smaller identity."""
    A, dtype = matrix("pinv", A)
    *batch, m, n = A.shape
    options, k = Options(check_rtol("pinv", rtol), adjoint=bool(m > n), warns=True), min(m, n)
    I = fixed(identity(A, k, k).expand(*batch, k, k))
    return cast(LeastSquares.call(A, I, None, None, *options)[0], dtype)

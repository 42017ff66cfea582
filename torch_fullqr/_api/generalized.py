"""Generalized QR factorizations of a pair of matrices (Anderson, Bai and Dongarra 1992)."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arguments import cast, check_rtol, matrix_pair
from .._ops.base.arithmetic import matmul
from .._rules.triangular import identity, take_columns, take_rows
from .explicit import factor, factor_ql
from .pivoted import order_columns


class GQRResult(NamedTuple):
    Q: Tensor
    R: Tensor
    V: Tensor
    S: Tensor


class GRQResult(NamedTuple):
    Q: Tensor
    R: Tensor
    U: Tensor
    S: Tensor


class PivotedGQRResult(NamedTuple):
    Q: Tensor
    R: Tensor
    V: Tensor
    S: Tensor
    perm: Tensor
    rank: Tensor


def _gqr(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    Q, R = factor(A, "complete")
    V, L = factor_ql(matmul(B.mH, Q), "complete")
    return Q, R, V, L.mH.resolve_conj()


def gqr(A: Tensor, B: Tensor) -> GQRResult:
    """Factor `A = Q R` and `B = Q S V^H`, with Q and V unitary.

    R is upper triangular as in `full_qr`, and S as in `rq`. For an invertible B this is the QR
    factorization of `B^-1 A`, without the inverse.

    Args:
        A: `(..., n, m)`.
        B: `(..., n, p)`.

    Returns:
        The named tuple `(Q, R, V, S)`: n x n, n x m, p x p and n x p.
    """
    A, B, dtype = matrix_pair("gqr", "rows", A, B)
    return GQRResult(*[cast(X, dtype) for X in _gqr(A, B)])


def grq(A: Tensor, B: Tensor) -> GRQResult:
    """Factor `A = Q R U^H` and `B = Q S`, with Q and U unitary: `gqr` with the roles exchanged.

    Args:
        A: `(..., n, m)`.
        B: `(..., n, p)`.

    Returns:
        The named tuple `(Q, R, U, S)`: n x n, n x m, m x m and n x p.
    """
    A, B, dtype = matrix_pair("grq", "rows", A, B)
    Q, S, U, R = _gqr(B, A)
    return GRQResult(*[cast(X, dtype) for X in (Q, R, U, S)])


def _roll(X: Tensor, up: Tensor, left: Tensor) -> Tensor:
    """Each matrix shifted cyclically by its own amounts, which are `(..., 1)`."""

    def positions(size: int, shift: Tensor) -> Tensor:
        return (torch.arange(size, device=X.device) + shift) % max(size, 1)

    X = take_columns(X, positions(X.shape[-1], left))
    return take_rows(X, positions(X.shape[-2], up))


def _pivot_trailing_block(S: Tensor, q: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pivoted QR of what is not zero in the rows of S from q on, as `diag(I, Q2)`, S and an order.

    The block differs in size from matrix to matrix, so it is rolled into the top left corner of a
    matrix of zeros, which the factorization leaves in place.
    """
    n, p = S.shape[-2:]
    c = (q + p - n).clamp(min=0)  # its first column
    rows, columns = torch.arange(n, device=S.device), torch.arange(p, device=S.device)
    below = (rows >= q).unsqueeze(-1)
    block = _roll(torch.where(below, S, 0), q, c)
    order, _ = order_columns(block)
    Q2, S22 = factor(take_columns(block, order), "complete")
    Q2 = torch.where(below & below.mT, _roll(Q2, -q, -q), identity(S, n, n))
    order = (order.gather(-1, (columns - c) % max(p, 1)) + c) % max(p, 1)
    return Q2, torch.where(below, _roll(S22, -q, -c), take_columns(S, order)), order


def pivoted_gqr(A: Tensor, B: Tensor, *, rtol: float | None = None) -> PivotedGQRResult:
    """Factor `A[..., perm] = Q R` and `B = Q S V^H`, revealing the ranks of A and of `[A B]`.

    R is that of `pivoted_qr`, with its rows from `rank` on set to zero. Those rows of S are zero
    before column `max(p - n + rank, 0)`, and from there upper triangular and pivoted, so that the
    rows from the rank of `[A B]` on are negligible.

    Args:
        A: `(..., n, m)`.
        B: `(..., n, p)`.
        rtol: Decides the rank of A, as for `lstsq`.

    Returns:
        The named tuple `(Q, R, V, S, perm, rank)`, with the shapes of `gqr` and `pivoted_qr`.
    """
    A, B, dtype = matrix_pair("pivoted_gqr", "rows", A, B)
    perm, rank = order_columns(A, check_rtol("pivoted_gqr", rtol))
    Q, R, V, S = _gqr(take_columns(A, perm), B)
    Q2, S, order = _pivot_trailing_block(S, rank.unsqueeze(-1))
    # Q2 mixes the negligible rows of R, which must go if R is to stay triangular.
    R = torch.where(
        torch.arange(A.shape[-2], device=A.device).unsqueeze(-1) < rank[..., None, None], R, 0
    )
    Q, R, V, S = (cast(X, dtype) for X in (matmul(Q, Q2), R, take_columns(V, order), S))
    return PivotedGQRResult(Q, R, V, S, perm, rank)

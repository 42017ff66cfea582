"""QR and its mirror images LQ, RQ and QL."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._base.arguments import cast, check_choice, check_flags, matrix
from .._ops.base.repeat import repeated
from .._ops.factorizations import QR

Mode = Literal["reduced", "complete", "r"]
MODES = ("reduced", "complete", "r")


class QRResult(NamedTuple):
    Q: Tensor
    R: Tensor


class LQResult(NamedTuple):
    L: Tensor
    Q: Tensor


class RQResult(NamedTuple):
    R: Tensor
    Q: Tensor


class QLResult(NamedTuple):
    Q: Tensor
    L: Tensor


def factor(A: Tensor, mode: str, positive: bool = False) -> tuple[Tensor, Tensor]:
    """`qr` of a validated matrix. In mode "r", Q is a batch of 0 x 0 matrices."""
    Q, R, _ = QR.call(A, mode)
    if not positive:
        return Q, R
    negative = R.diagonal(dim1=-2, dim2=-1).real < 0
    negative = torch.nn.functional.pad(negative, (0, R.shape[-2] - negative.shape[-1]))
    signs = torch.where(negative, -1, 1).to(R.real.dtype).unsqueeze(-2)
    return Q if mode == "r" else Q * signs, R * signs.mT + 0  # the sum turns -0 into 0


def factor_ql(A: Tensor, mode: str, positive: bool = False) -> tuple[Tensor, Tensor]:
    """`ql` of a validated matrix: QR with the rows and columns taken from last to first."""
    Q, R = factor(A.flip(-2, -1), mode, positive)
    return Q.flip(-2, -1), R.flip(-2, -1)


def _checked(caller: str, A: Tensor, mode: str, positive: bool) -> tuple[Tensor, torch.dtype]:
    if mode not in MODES or positive is not False:
        check_choice(caller, "mode", mode, MODES)
        check_flags(caller, positive=positive)
    return matrix(caller, A)


def finish(Q: Tensor, R: Tensor, mode: str, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The factors as users get them. In mode "r" Q has shape (0,), as in torch."""
    return R.new_empty(0, dtype=dtype) if mode == "r" else cast(Q, dtype), cast(R, dtype)


def _qr(caller: str, A: Tensor, mode: str, positive: bool) -> QRResult:
    A, dtype = _checked(caller, A, mode, positive)
    return QRResult(*finish(*factor(A, mode, positive), mode, dtype))


@repeated(1)
def qr(A: Tensor, mode: Mode = "reduced", *, positive: bool = False) -> QRResult:
    """Factor `A = Q R`, with orthonormal columns in Q and R upper triangular.

    Every mode is differentiable, to any order. Signs are LAPACK's, except that no reflector is
    skipped: `qr(eye(3))` has -1, -1, 1 on the diagonal of R, as do the matrices near it.

    Args:
        A: `(..., m, n)`. Below, `k = min(m, n)`.
        mode: `"reduced"` gives Q `(..., m, k)` and R `(..., k, n)`. `"complete"` gives
            Q `(..., m, m)` and R `(..., m, n)`. `"r"` gives the reduced R and an empty Q.
        positive: Make the diagonal of R non-negative, by flipping the first k columns of Q.

    Returns:
        The named tuple `(Q, R)`.
    """
    return _qr("qr", A, mode, positive)


@repeated(1)
def full_qr(A: Tensor, *, positive: bool = False) -> QRResult:
    """Factor `A = Q R` with a square unitary Q: `qr(A, "complete")`.

    For a tall A of full rank, the last `m - n` columns of Q span the complement of its range.
    They are smooth in A except where a pivot changes sign, also with `positive=True`.

    Args:
        A: `(..., m, n)`.
        positive: Make the diagonal of R non-negative, by flipping the first `min(m, n)` columns.

    Returns:
        The named tuple `(Q, R)`, of shapes `(..., m, m)` and `(..., m, n)`.
    """
    return _qr("full_qr", A, "complete", positive)


@repeated(1)
def lq(A: Tensor, mode: Mode = "reduced", *, positive: bool = False) -> LQResult:
    """Factor `A = L Q`, with L lower triangular and orthonormal rows in Q.

    The options are those of `qr`; mode `"r"` gives L alone.

    Returns:
        The named tuple `(L, Q)`: `(..., m, k)` and `(..., k, n)`, with `k = n` if complete.
    """
    A, dtype = _checked("lq", A, mode, positive)
    Q, R = factor(A.mT, mode, positive)
    Q, L = finish(Q.mT, R.mT, mode, dtype)
    return LQResult(L, Q)


def ql(A: Tensor, mode: Mode = "reduced", *, positive: bool = False) -> QLResult:
    """Factor `A = Q L`, with L lower triangular about the diagonal that ends in its last entry.

    The options are those of `qr`; mode `"r"` gives L alone.

    Returns:
        The named tuple `(Q, L)`: `(..., m, k)` and `(..., k, n)`, with `k = m` if complete.
    """
    A, dtype = _checked("ql", A, mode, positive)
    return QLResult(*finish(*factor_ql(A, mode, positive), mode, dtype))


def rq(A: Tensor, mode: Mode = "reduced", *, positive: bool = False) -> RQResult:
    """Factor `A = R Q`, with R upper triangular about the diagonal that ends in its last entry.

    The options are those of `qr`.

    Returns:
        The named tuple `(R, Q)`: `(..., m, k)` and `(..., k, n)`, with `k = n` if complete.
    """
    A, dtype = _checked("rq", A, mode, positive)
    Q, L = factor_ql(A.mT, mode, positive)
    Q, R = finish(Q.mT, L.mT, mode, dtype)
    return RQResult(R, Q)

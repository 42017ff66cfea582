"""QR with column pivoting."""

from typing import NamedTuple

from torch import Tensor

from .._base.arguments import check_choice, check_rtol, matrix
from .._ops.general import OrderColumns, as_integers
from .._rules.triangular import take_columns
from .explicit import MODES, Mode, factor, finish


class PivotedQRResult(NamedTuple):
    Q: Tensor
    R: Tensor
    perm: Tensor
    rank: Tensor


def order_columns(A: Tensor, rtol: float | None = None) -> tuple[Tensor, Tensor]:
    """The pivot order and the rank of a validated matrix."""
    order, rank = OrderColumns.call(A, rtol)
    return as_integers(order), as_integers(rank).squeeze(-1)


def pivoted_qr(A: Tensor, mode: Mode = "reduced", *, rtol: float | None = None) -> PivotedQRResult:
    """Factor `A[..., perm] = Q R`, taking the column with the largest remaining norm at each step.

    Columns found to be dependent go last. The rows of R from `rank` on are negligible, but are not
    set to zero. Derivatives are those of `qr` with the permutation held fixed.

    Args:
        A: `(..., m, n)`.
        mode: As for `qr`.
        rtol: As for `lstsq`.

    Returns:
        The named tuple `(Q, R, perm, rank)`. `perm`, `(..., n)`, and `rank`, `(...)`, are int64.
    """
    check_choice("pivoted_qr", "mode", mode, MODES)
    A, dtype = matrix("pivoted_qr", A)
    perm, rank = order_columns(A, check_rtol("pivoted_qr", rtol))
    return PivotedQRResult(*finish(*factor(take_columns(A, perm), mode), mode, dtype), perm, rank)

"""The order of a matrix's columns under pivoting, and its rank."""

from torch import Tensor

from .._backends import select
from .._backends.availability import uses_cpu_lapack
from .._backends.steps import Steps, may_look
from .._base.tolerances import BLOCKED_ERROR, rank_tolerance

# Pivoting runs at the speed of matrix-vector products. From about this size a QR comes first.
_REDUCE_FROM = 48


def order_columns(A: Tensor, rtol: float | None) -> tuple[Tensor, Tensor]:
    """The Businger-Golub order, with dependent columns last, and the rank: columns of A's dtype."""
    (m, n), steps = A.shape[-2:], Steps(select.run)
    noise = rank_tolerance(A.dtype, max(m, n))

    def directly(M: Tensor) -> tuple[Tensor, Tensor]:
        order, rank = steps.pivots(M, noise, rtol)
        if rtol is None:
            rank = steps.pivots(M, noise, equilibrate=True)[1]
        return order, rank

    # A vendor's LAPACK may add a long sum in sequence, with an error beyond any tolerance.
    if m < n or max(m - n, n) < _REDUCE_FROM or uses_cpu_lapack(A):
        order, rank = directly(A)
    elif rtol is not None or not may_look(A):
        order, rank = directly(steps.qr(A, "r")[1])  # which has the same pivots
    else:
        # A rank that depends on the errors of a blocked QR is decided on A itself.
        R = steps.qr(A, "r")[1]
        order, rank = steps.pivots(R, BLOCKED_ERROR * noise)
        if (doubtful := rank < n).any():
            doubtful &= steps.pivots(R, noise, equilibrate=True)[1] != rank
        if doubtful.any():
            other_order, other_rank = directly(A)
            order, rank = (
                other_order.where(doubtful[..., 0], order),
                other_rank.where(doubtful, rank),
            )
    return order.unsqueeze(-1).to(A.dtype), rank.to(A.dtype)

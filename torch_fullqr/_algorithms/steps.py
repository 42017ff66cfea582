"""The kernels as steps of a longer computation on tensors that hold data."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import select
from .._backends.signatures import MATMUL, PIVOTS, QR
from .._base.tolerances import underflow_tolerance
from .._rules.triangular import pad

# A vendor's LAPACK may add a long sum in sequence. On constant columns its error then passes the
# rank tolerance from some 20,000 rows on.
_VENDOR_ROWS = 2048


class Pivots(NamedTuple):
    """What pivoting found. The last two are 1 x 1 matrices."""

    order: Tensor  # of the columns, the live ones first
    rank: Tensor  # with the dtype of the matrix
    spread: Tensor  # the least live pivot over the largest norm of a column


def may_look(A: Tensor) -> bool:
    """Whether to skip work by the values. That would stall a GPU, so there all of it is done."""
    return A.is_cpu


def qr(A: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """Householder QR."""
    Q, R, _ = select.run(QR, (A.resolve_conj(), mode))
    return Q, R


def qr_for_rank(A: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """A QR factorization whose error stays within the rank tolerance on every path."""
    m, n = A.shape[-2:]
    height = max(_VENDOR_ROWS, 4 * n)
    if m < 2 * height or not select.uses_cpu_lapack(A):
        return qr(A, mode)
    count = -(-m // height)
    blocks, triangles = qr(pad(A, count * height, n).unflatten(-2, (count, height)), mode)
    Q, R = qr_for_rank(triangles.flatten(-3, -2), mode)
    if mode != "r":
        Q = matmul(blocks, Q.unflatten(-2, (count, n))).flatten(-3, -2)[..., :m, :]
    return Q, R


def matmul(A: Tensor, B: Tensor) -> Tensor:
    """`A @ B`."""
    return select.run(MATMUL, (A.resolve_conj(), B.resolve_conj()))[0]


def pivots(A: Tensor, equilibrate: bool, noise: float, rtol: float | None) -> Pivots:
    """Pivot with the rank decided by `rtol`, or if that is None by the relative `noise`."""
    tolerances = (noise, 0.0) if rtol is None else (0.0, rtol)
    arguments = A.resolve_conj(), equilibrate, *tolerances, underflow_tolerance(A.dtype)
    order, rank, spread = select.run(PIVOTS, arguments)
    return Pivots(order.real.squeeze(-1).to(torch.int64), rank, spread.real)


def largest_pivots_first(A: Tensor) -> Tensor:
    """The Businger-Golub order of the columns."""
    return pivots(A, False, 0.0, None).order

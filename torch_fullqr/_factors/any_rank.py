"""Least squares at any rank in one kernel, for plain tensors when no derivative follows."""

from torch import Tensor

from .._autograd.operator import is_tracked
from .._backends import select
from .._backends.availability import takes_whole
from .._backends.signatures import LEAST_SQUARES
from .._base.tolerances import rank_rule


def applies(A: Tensor, B: Tensor) -> bool:
    """Whether the kernel can take this problem, which has one dtype and batch shape."""
    return takes_whole(A, B) and not is_tracked(A, B)


def solve(A: Tensor, B: Tensor, rtol: float | None, wanted: str) -> tuple[Tensor, ...]:
    """X, the residual, its squared norms and the rank. `signatures.LEAST_SQUARES` has `wanted`."""
    shape = A.shape
    return select.run(LEAST_SQUARES, (A, B, rank_rule(A.dtype, shape[-2], shape[-1], rtol), wanted))

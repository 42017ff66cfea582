"""The operator `null_space`. docs/derivatives.md has the basis and its backward pass."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import rank as ranks
from .._backends import select
from .._backends.availability import can_launch, is_built_for, is_large
from .._backends.kernel import TEAMS, Kernel
from .._backends.signatures import NULL_SPACE, NULL_SPACE_PULLBACK
from .._base.tolerances import rank_rule
from .._rules.norms import column_scales, over, overflow_divisor, poison
from .._rules.triangular import restore_rows, take_rows
from .base.fused import Fused, jvp, vjp
from .base.operator import Constant, Operator, Optionals, Tensors, or_zeros, values_only
from .factorizations import QR
from .general import Factored, OrderColumns, Truncate, as_integers, truncated


class Rank(Constant):
    """The rank that the solvers find. It decides a shape, so no graph holds this operator."""

    kernel = Kernel("rank", "Tensor A, float? rtol", "int64 rank", lambda *_: ((),), only=TEAMS)

    @staticmethod
    def evaluate(A: Tensor, rtol: float | None) -> Tensors:
        return (ranks.rank_of(A, rank_rule(A.dtype, *A.shape[-2:], rtol, warns=True)),)


def basis(A: Tensor, rank: int) -> Tensor:
    """From operators that have every derivative. csrc/kernels/null_space.h chooses the same one."""
    if rank == A.shape[-1]:
        return A.mT[..., :0].clone()
    if A.shape[-2] and not is_large(A):  # the basis does not depend on the scale
        A = over(A, overflow_divisor(column_scales(A.detach()).amax(-1, keepdim=True)))
    n, positions = A.shape[-1], torch.arange(A.shape[-1], device=A.device)
    Q, T, Z, _, kept = Truncate.call(A, A.new_full((*A.shape[:-2], 1, 1), rank), None, 0)
    factors = Factored(truncated(A, kept) if rank < min(A.shape[-2:]) else A, Q, T, Z)
    # The rows of A may be nearly parallel, so the row space is spanned by the projections of some
    # coordinate axes instead. The weights keep structured matrices away from ties in that choice.
    pivots = as_integers(OrderColumns.call(Z.mH * torch.exp(-positions / n).to(A.dtype), 0.0)[0])
    order = torch.cat([part.sort().values for part in pivots.split([rank, n - rank], -1)], -1)
    axes = (positions.unsqueeze(-1) == order[..., None, :rank]).to(A.dtype)
    spanning = axes - factors.transposed().solve(axes)[1]
    Q = QR.call(take_rows(spanning, order), "complete")[0]
    return restore_rows(Q[..., rank:], order) - poison(A.detach())


def _has_kernel(A: Tensor, rank: int) -> bool:
    return 0 < rank < A.shape[-1] and can_launch(A)


class NullSpace(Operator):
    """An orthonormal N with `A N = 0`, once A is projected onto `rank` of its columns."""

    kernel = Kernel(
        "null_space",
        "Tensor A, SymInt rank",
        "N",
        lambda A, rank: NULL_SPACE.shapes(A, None, rank),
    )
    tangent_levels = 0

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, rank = arguments
        if _has_kernel(A, rank):
            return select.run(NULL_SPACE, (A, rank_rule(A.dtype, *A.shape[-2:], None), rank))
        with values_only():
            return cls.kernel.conform((basis(A, rank),))

    @classmethod
    def differentiate(cls, arguments: Sequence[Any]) -> Tensors:
        A, rank = arguments
        # Without a kernel the backward pass would have to find the basis again.
        if not A.is_cpu and (not is_built_for(A) or is_large(A)):
            return cls.composed(A, rank)
        return super().differentiate(arguments)

    @classmethod
    def composed(cls, A: Tensor, rank: int) -> Tensors:
        return (basis(A, rank),)

    @classmethod
    def pullback(cls, saved: Sequence[Any], cotangents: Optionals, _: Sequence[bool]) -> Optionals:
        return Pullback.call(saved[0], cotangents[0])

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Sequence[Any]) -> Optionals:
        """For a dual level that a compiled graph entered without telling Python."""
        A, rank = saved
        N = A.new_empty((*A.shape[:-2], A.shape[-1], A.shape[-1] - rank))
        return jvp(lambda A: (basis(A, rank),), (A,), tangents[:1], (N,))


class Pullback(Fused):
    """It factors again, which costs less than storing the factors."""

    kernel = Kernel(
        "null_space_pullback",
        "Tensor A, Tensor G",
        "G_A",
        NULL_SPACE_PULLBACK.shapes,
        row_major=("G_A",),
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, G = arguments
        if _has_kernel(A, A.shape[-1] - G.shape[-1]):
            return select.run(NULL_SPACE_PULLBACK, (A, G, rank_rule(A.dtype, *A.shape[-2:], None)))
        with values_only():
            return cls.kernel.conform(cls.rule(A, G))

    @staticmethod
    def rule(A: Tensor, G: Tensor) -> Tensors:
        rank = A.shape[-1] - G.shape[-1]
        return (or_zeros(vjp(lambda A: (basis(A, rank),), (A,), (G,), (True,))[0], A),)

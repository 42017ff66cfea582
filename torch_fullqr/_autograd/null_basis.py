"""The null space of csrc/kernels/null_space.h, for plain tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import select
from .._backends.signatures import NULL_SPACE, NULL_SPACE_PULLBACK
from .._base.tolerances import rank_rule
from .._base.torch_private import direct_apply
from .augmented import all_proven
from .fused import differentiate, is_first_derivative
from .operator import Optionals, Tensors, is_tracked


def _rule(A: Tensor) -> tuple[float, ...]:
    return rank_rule(A.dtype, *A.shape[-2:], None)


class _NullBasis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, rank: int, general: Any) -> Any:
        N, flag = select.run(NULL_SPACE, (A, _rule(A), str(rank)))
        ctx.general = general
        ctx.save_for_backward(A, flag)
        ctx.mark_non_differentiable(flag)
        ctx.set_materialize_grads(False)
        return N, flag

    @staticmethod
    def backward(ctx: Any, G: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        A, flag = ctx.saved_tensors
        if G is None:
            return None, None, None
        if not is_first_derivative((G,)):
            return *differentiate(ctx.general, (A,), (G,), (True,)), None, None
        G_A = select.run(NULL_SPACE_PULLBACK, (A, G, _rule(A)))[0].mT
        is_whole = G_A.is_cpu and all_proven(flag)  # a look would stall a GPU
        return G_A if is_whole else G_A.masked_fill_(flag == 0, 0), None, None


_apply = direct_apply(_NullBasis)


def null_basis(A: Tensor, rank: int, general: Callable[[Tensor], Optionals]) -> Tensors:
    """N and the kernel's flag. `general` gives N from operators that have every derivative."""
    if is_tracked(A):
        return _apply(A, rank, general)
    return select.run(NULL_SPACE, (A, _rule(A), str(rank)))

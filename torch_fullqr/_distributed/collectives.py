"""Collectives on real and complex tensors.

Gradients are those of the sum, over the ranks, of what each one calls `backward` on.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.torch_private import is_batched_gradient


def _reals(X: Tensor) -> Tensor:
    return torch.view_as_real(X) if X.is_complex() else X


def _own_copy(X: Tensor) -> Tensor:
    return X.new_empty(X.shape).copy_(X.detach())


def gather(X: Tensor, group: Any) -> Tensor:
    """Every rank's X, all of one shape, along a new first axis. Not differentiable."""
    gathered = X.new_empty((group.size(), *X.shape))
    dist.all_gather(list(_reals(gathered)), _reals(_own_copy(X)), group)
    return gathered


def from_first(X: Tensor, group: Any) -> Tensor:
    """The first rank's X. Not differentiable."""
    X = _own_copy(X)
    dist.broadcast(_reals(X), dist.get_global_rank(group, 0), group)
    return X


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(X: Tensor, group: Any) -> Tensor:
        if is_batched_gradient(X):
            raise RuntimeError(
                "With `group=`, derivatives cannot be taken with vectorize=True or "
                "is_grads_batched=True. Take them one at a time, as many on every rank."
            )
        X = _own_copy(X)
        dist.all_reduce(_reals(X), group=group)
        return X

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any], output: Tensor) -> None:
        ctx.group = inputs[1]

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None]:
        return total(G, ctx.group), None

    @staticmethod
    def jvp(ctx: Any, dX: Tensor, _: None) -> Tensor:
        return total(dX, ctx.group)


def total(X: Tensor, group: Any) -> Tensor:
    """The differentiable sum of X over the ranks."""
    return _Total.apply(X, group)

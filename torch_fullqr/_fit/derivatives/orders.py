"""Refuses the derivatives of a fit that would be wrong."""

from typing import Any

import torch
from torch import Tensor

from ..._base.torch_private import nested_forward_mode, primal


class _Zero(torch.autograd.Function):
    """The zero function, which can be differentiated `orders` times."""

    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor, orders: int) -> Tensor:
        if orders < 0:
            raise NotImplementedError(
                "fit: a result has first and second derivatives only, and only first ones if torch "
                "cannot differentiate its model."
            )
        return torch.zeros_like(X)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        X, ctx.orders = inputs
        ctx.save_for_backward(X)
        ctx.save_for_forward(X)

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None]:
        return _Zero.apply(ctx.saved_tensors[0], ctx.orders - 1), None

    @staticmethod
    def jvp(ctx: Any, *_: Tensor | None) -> Tensor:
        with nested_forward_mode():
            return _Zero.apply(primal(ctx.saved_tensors[0]), ctx.orders - 1)


def limited(X: Tensor, orders: int) -> Tensor:
    """X, with an error in place of any derivative of a higher order."""
    return X + _Zero.apply(X, orders)

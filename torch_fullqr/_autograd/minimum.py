"""A least-squares solution whose squares have a gradient that needs no solve."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.precision import full_precision
from .._base.torch_private import direct_apply
from .fused import differentiate, is_first_derivative
from .operator import Optionals


class _AtMinimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, B: Tensor, found: Any, general: Any) -> Any:
        X, squares = found
        with full_precision():
            fitted, ctx.general = A @ X, general
        ctx.save_for_backward(A, B, X, B - fitted)
        ctx.set_materialize_grads(False)
        return X, squares, fitted

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        (A, B, X, residual), (G_X, G_squares, G_fitted) = ctx.saved_tensors, cotangents
        needed = ctx.needs_input_grad[:2]
        only_squares = G_X is None and G_fitted is None and G_squares is not None
        if not (only_squares and is_first_derivative(cotangents)):
            return *differentiate(ctx.general, (A, B), cotangents, needed), None, None
        G_B = residual * (2 * G_squares.real)  # X is optimal, so its change does not enter
        with full_precision():
            return G_B @ -X.mH if needed[0] else None, G_B, None, None


_apply = direct_apply(_AtMinimum)


def at_minimum(
    A: Tensor, B: Tensor, X: Tensor, squares: Tensor, general: Callable[..., Optionals]
) -> tuple[Tensor, ...]:
    """X, the squares that it minimizes, and `A X`, with the derivatives of `general(A, B)`."""
    return _apply(A, B.clone(), (X, squares), general)

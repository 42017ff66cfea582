"""The augmented system of csrc/kernels/augmented.h, for plain tensors on the CPU.

These are no library operators, since their callers look at whether the rank was proven. A first
derivative is one kernel. Anything else differentiates the `general` function that callers supply.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import select
from .._backends.signatures import AUGMENTED, AUGMENTED_PULLBACK
from .._base.torch_private import direct_apply, forward_mode_active, is_plain, no_autocast
from .fused import vjp
from .operator import Optionals


class Solution(NamedTuple):
    """Of `r + A x = b`, `A^H r + B^H l = g`, `B x = d`. Parts that were not asked for are None."""

    r: Tensor
    x: Tensor
    l: Tensor
    squares: Tensor  # as a row: the squared norms of r, or zeros if there is no b
    proven: Tensor  # 1 x 1: 1 where the rest is to be used, else 0


class Damping(NamedTuple):
    """Adds `|weight X[:unknowns]|^2` to a least-squares problem."""

    weight: float
    unknowns: int


UNDAMPED = Damping(0.0, 0)


def is_first_derivative(cotangents: Optionals) -> bool:
    """Whether a backward pass may run kernels that nothing can differentiate or batch."""
    return not (torch.is_grad_enabled() or forward_mode_active()) and is_plain(cotangents)


def differentiate(
    general: Callable[..., Optionals], inputs: Optionals, cotangents: Optionals, needed: Any
) -> list[Tensor | None]:
    """The backward pass of `general(*inputs)`, whose results may be None without a cotangent."""

    def outputs(*arguments: Any) -> Any:
        pairs = zip(general(*arguments), cotangents, strict=True)
        return tuple(X for X, G in pairs if G is not None)

    with no_autocast():
        return vjp(outputs, inputs, [G for G in cotangents if G is not None], needed)


class _Augmented(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        *inputs, rule, ctx.general = arguments
        r, x, l, squares, proven, factors = select.run(
            AUGMENTED, (*inputs, None, *rule, *UNDAMPED, "rxlsf")
        )
        ctx.save_for_backward(factors, r, x, l, proven, *inputs)
        ctx.mark_non_differentiable(proven)
        ctx.set_materialize_grads(False)
        return r, x, l, squares, proven

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        factors, r, x, l, proven, *inputs = ctx.saved_tensors
        # Without b the squares are constant.
        cotangents = (*cotangents[:3], None if inputs[2] is None else cotangents[3])
        needed = ctx.needs_input_grad[:5]
        if all(G is None for G in cotangents):
            return *(X if X is None else torch.zeros_like(X) for X in inputs), None, None
        if not is_first_derivative(cotangents):
            return *differentiate(ctx.general, inputs, cotangents, needed), None, None
        wanted = "".join(name for name, need in zip("ABbgd", needed, strict=True) if need)
        found: list[Any] = [
            *select.run(AUGMENTED_PULLBACK, (factors, r, x, l, *cotangents, wanted))
        ]
        found[:2] = [G if G is None else G.mT for G in found[:2]]
        if not all_proven(proven):
            found = [G if G is None else G.masked_fill_(proven == 0, 0) for G in found]
        return *found, None, None


class _AtMinimum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, B: Tensor, found: Any, general: Any) -> Any:
        X, squares = found
        with no_autocast():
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
        with no_autocast():
            return G_B @ -X.mH if needed[0] else None, G_B, None, None


_apply, _apply_at_minimum = direct_apply(_Augmented), direct_apply(_AtMinimum)


def at_minimum(
    A: Tensor, B: Tensor, X: Tensor, squares: Tensor, general: Callable[..., Optionals]
) -> tuple[Tensor, ...]:
    """X, the squares that it minimizes, and `A X`, with the derivatives of `general(A, B)`."""
    return _apply_at_minimum(A, B.clone(), (X, squares), general)


def all_proven(proven: Tensor) -> bool:
    """Of the flags that a kernel wrote."""
    return bool(proven.item() if proven.numel() == 1 else proven.all())


def solve_tracked(
    inputs: Optionals, rule: tuple[float, ...], general: Callable[..., Optionals]
) -> Solution:
    """For the inputs A, B, b, g and d. `general` maps them to r, x, l and the squares."""
    # Right-hand sides are saved only for higher derivatives. Their owners may go on to change them.
    sides = [X if X is None else X.clone() for X in inputs[2:]]
    return Solution(*_apply(*inputs[:2], *sides, rule, general))


def solve_untracked(
    inputs: Optionals,
    rule: tuple[float, ...],
    wanted: str,
    rows: Tensor | None = None,
    damping: Damping = UNDAMPED,
) -> Solution:
    """The parts that are `wanted`, among "rxls". `rows` is the matrix that A was reduced from."""
    return Solution(*select.run(AUGMENTED, (*inputs, rows, *rule, *damping, wanted))[:5])

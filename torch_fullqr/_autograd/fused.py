"""Backward kernels. One serves a first derivative; its portable rule serves all higher ones."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._base.torch_private import forward_mode_active, transform_active
from .operator import Operator, Optionals, Tensors, or_zeros


def _vjp(
    function: Callable[..., Tensors], inputs: list[Tensor], cotangents: Optionals
) -> Optionals:
    """`torch.func` refuses to run under saved-tensor hooks, and autograd inside `torch.func`."""
    if transform_active():
        outputs, pull = torch.func.vjp(function, *inputs)[:2]
        return pull(tuple(map(or_zeros, cotangents, outputs)))
    recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may depend on another. Views tell the partial derivatives apart.
        views = [X.view_as(X).requires_grad_() for X in inputs]
        pairs = zip(function(*views), cotangents, strict=True)
        used = [(X, G) for X, G in pairs if G is not None and X.requires_grad]
    if not used:
        return [None] * len(inputs)
    outputs, weights = [X for X, _ in used], [G for _, G in used]
    return torch.autograd.grad(outputs, views, weights, create_graph=recorded, allow_unused=True)


def vjp(
    function: Callable[..., Tensors],
    arguments: Sequence[Any],
    cotangents: Optionals,
    needed: Sequence[bool],
) -> list[Tensor | None]:
    """The cotangents of the arguments that are `needed`."""
    varied = [i for i, wanted in enumerate(needed) if wanted]

    def partial(*values: Tensor) -> Tensors:
        replaced = dict(zip(varied, values, strict=True))
        return function(*(replaced.get(i, value) for i, value in enumerate(arguments)))

    found = iter(_vjp(partial, [arguments[i] for i in varied], cotangents))
    return [next(found) if wanted else None for wanted in needed]


class FusedPullback(Operator):
    """A subclass names its `kernel` and the `rule` that computes the same."""

    rule: ClassVar[Callable[..., Tensors]]

    @classmethod
    def route(cls, *arguments: Any) -> Tensors:
        return cls.rule(*arguments) if forward_mode_active() else super().route(*arguments)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        return vjp(cls.rule, saved, cotangents, needed)

"""Kernels for derivatives. Each has a rule that computes the same, and can be differentiated."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._backends.availability import is_eager
from .._base.precision import full_precision
from .._base.torch_private import forward_mode_active, is_plain, transform_active
from .arithmetic import on_kernels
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

    with full_precision():
        return vjp(outputs, inputs, [G for G in cotangents if G is not None], needed)


class Fused(Operator):
    """A subclass names its `kernel` and the `rule` that computes the same."""

    rule: ClassVar[Callable[..., Tensors]]

    @classmethod
    def by_rule(cls, *arguments: Any) -> Tensors:
        """The outputs, from operations that have every derivative."""
        with on_kernels(arguments[0]):
            return cls.rule(*arguments)

    @classmethod
    def route(cls, *arguments: Any) -> Tensors:
        if forward_mode_active() or (cls.kernel.only and not is_eager(*arguments[:2])):
            return cls.by_rule(*arguments)
        return super().route(*arguments)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        return vjp(cls.by_rule, saved, cotangents, needed)

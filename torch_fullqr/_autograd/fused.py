"""Backward kernels. One serves a first derivative; its portable rule serves all higher ones."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._torch_private import forward_mode_active
from .operator import Operator, Optionals, Tensors, or_zeros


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
        varied = [i for i, wanted in enumerate(needed) if wanted]

        def rule(*values: Tensor) -> Tensors:
            replaced = dict(zip(varied, values, strict=True))
            return cls.rule(*(replaced.get(i, value) for i, value in enumerate(saved)))

        outputs, vjp = torch.func.vjp(rule, *(saved[i] for i in varied))[:2]
        found = iter(vjp(tuple(map(or_zeros, cotangents, outputs))))
        return [next(found) if wanted else None for wanted in needed]

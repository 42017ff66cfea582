"""Sends the matrices of a batch that have a weak pivot to a rule, and the others to kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import select
from .._backends.availability import is_eager
from .._backends.signatures import WEAK_PIVOTS
from .._base.torch_private import beneath, is_free_to_read, outside_transforms
from .operator import Constant, Optionals, Tensors


class _WeakPivots(Constant):
    """`R ->` as a 1 x 1 matrix, whether it has one."""

    kernel = WEAK_PIVOTS

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(WEAK_PIVOTS, arguments)


def by_pivots(
    R: Tensor, kernels: Callable[..., Optionals], rule: Callable[..., Optionals], *arguments: Any
) -> Optionals:
    """What both functions give for the arguments, whose tensors have the batch shape of R."""
    if not is_eager(R):
        return rule(*arguments)
    if is_free_to_read(R):
        with outside_transforms():
            (weak,) = select.run(WEAK_PIVOTS, (beneath(R),))
            count = int(weak.count_nonzero())
    else:  # under vmap, which cannot part a batch
        weak = beneath(_WeakPivots.call(R)[0])  # type: ignore[assignment]
        with outside_transforms():
            count = weak.numel() if weak.any() else 0
    if count == 0:
        return kernels(*arguments)
    if count == weak.numel():
        return rule(*arguments)

    def some(function: Callable[..., Optionals], chosen: Tensor) -> Optionals:
        def take(X: Tensor) -> Tensor:
            return X.reshape(weak.numel(), *X.shape[-2:]).index_select(0, chosen)

        return function(*(take(X) if isinstance(X, Tensor) else X for X in arguments))

    def joined(X: Tensor | None, Y: Tensor | None) -> Tensor | None:
        if X is None or Y is None:  # an absent part is zero
            if (given := Y if X is None else X) is None:
                return None
            zeros = given.new_zeros((weak.numel() - len(given), *given.shape[1:]))
            X, Y = (zeros, given) if X is None else (given, zeros)
        whole = torch.cat([X, Y]).index_select(0, order.argsort())
        return whole.reshape(*R.shape[:-2], *X.shape[-2:])

    order = weak.flatten().argsort(stable=True)
    parts = some(kernels, order[:-count]), some(rule, order[-count:])
    return [joined(X, Y) for X, Y in zip(*parts, strict=True)]

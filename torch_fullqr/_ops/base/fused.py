"""Kernels for derivatives. Each has a rule that computes the same, and can be differentiated."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.availability import reaches_cpu_kernels
from ..._base.torch_private import (
    beneath,
    forward_mode_active,
    is_free_to_read,
    is_plain,
    outside_transforms,
    own_autograd,
    transform_active,
)
from .arithmetic import on_kernels
from .operator import Operator, Optionals, Tensors, is_tracked

Function = Callable[..., Optionals]


def _vjp(function: Function, inputs: list[Tensor], cotangents: Optionals) -> Optionals:
    """`torch.func` refuses to run under saved-tensor hooks, and autograd inside `torch.func`."""
    weights: list[Tensor] = []
    transformed = transform_active()

    def weighed(*inputs: Tensor) -> Tensors:
        pairs = zip(function(*inputs), cotangents, strict=False)
        used = [(X, G) for X, G in pairs if X is not None and G is not None]
        used = used if transformed else [(X, G) for X, G in used if X.requires_grad]
        weights[:] = [G for _, G in used]
        return tuple(X for X, _ in used)

    if transformed:
        # A view sheds the wrapper of a transform that has ended, which a new one must not wrap.
        return torch.func.vjp(weighed, *(X.view_as(X) for X in inputs))[1](tuple(weights))
    recorded = torch.is_grad_enabled()
    with own_autograd():
        # One input may depend on another. Views tell the partial derivatives apart.
        followed = recorded or forward_mode_active()  # `detach` would drop the tangents too
        views = [X.view_as(X) if followed else X.detach() for X in inputs]
        outputs = weighed(*(X.requires_grad_() for X in views))
        if not outputs:
            return [None] * len(inputs)
        return torch.autograd.grad(
            outputs, views, weights, create_graph=recorded, allow_unused=True
        )


def _of_some(function: Function, arguments: Sequence[Any], varied: list[int]) -> Function:
    def partial(*values: Tensor) -> Optionals:
        replaced = dict(zip(varied, values, strict=True))
        given = [replaced.get(i, value) for i, value in enumerate(arguments)]
        return function(*given)

    return partial


def _recordable(arguments: Sequence[Any]) -> list[Any]:
    """Autograd cannot save a tensor that was made in inference mode."""
    if not any(isinstance(X, Tensor) and is_plain((X,)) and X.is_inference() for X in arguments):
        return list(arguments)
    with own_autograd():
        return [X.clone() if isinstance(X, Tensor) else X for X in arguments]


def vjp(
    function: Function, arguments: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
) -> list[Tensor | None]:
    """The cotangents of the arguments that are `needed`. Outputs and cotangents may be None."""
    varied, arguments = [i for i, wanted in enumerate(needed) if wanted], _recordable(arguments)
    inputs = [arguments[i] for i in varied]
    found = iter(_vjp(_of_some(function, arguments, varied), inputs, cotangents))
    return [next(found) if wanted else None for wanted in needed]


def jvp(
    function: Function, arguments: Sequence[Any], tangents: Optionals, outputs: Optionals
) -> Optionals:
    """The tangents of the leading outputs, which are given for their shapes; None skips one.

    This transposes the backward pass, since torch has one dual level, and it may be in use.
    """
    needed = [dX is not None for dX in tangents]
    if not torch.is_grad_enabled():
        arguments = [X.detach() if isinstance(X, Tensor) else X for X in _recordable(arguments)]
    zeros = _recordable([X if X is None else torch.zeros_like(X) for X in outputs])

    def pullback(*cotangents: Tensor | None) -> Optionals:
        return vjp(function, arguments, cotangents, needed)

    found = vjp(pullback, zeros, tangents, [X is not None for X in outputs])
    return [Z if dX is None else dX for dX, Z in zip(found, zeros, strict=True)]


def is_first_derivative(tensors: Optionals) -> bool:
    """Whether a backward pass may run kernels that nothing can differentiate or batch."""
    return not (torch.is_grad_enabled() or forward_mode_active()) and is_plain(tensors)


def on_values(kernel: Callable[[Tensor], Any], rule: Callable[[Tensor], Any], X: Tensor) -> Any:
    """A constant function of X: by a kernel if X is plain, and else by torch operations."""
    X = X.detach()
    return kernel(X) if not torch.compiler.is_dynamo_compiling() and is_plain((X,)) else rule(X)


def by_kind(
    regular: Tensor | None, first: Function, second: Function, *arguments: Any
) -> Optionals:
    """What `first` gives for the regular problems of a batch, and `second` for the others.

    `regular` is a constant 1 x 1 matrix for each problem. `second` must be right for both kinds,
    since it gets all wherever they cannot be told apart. Both have every derivative.
    """
    flags = None if regular is None else beneath(regular)
    if flags is None or regular is None or not flags.numel():
        return second(*arguments)
    with outside_transforms():
        count, total = int(flags.count_nonzero()), flags.numel()
    if count == total:
        return first(*arguments)
    if count == 0 or not is_free_to_read(regular):  # vmap cannot part a batch
        return second(*arguments)
    if is_first_derivative([X for X in arguments if isinstance(X, Tensor)]):
        return select.finish(first(*arguments), flags, second, *arguments)
    with outside_transforms():
        order = (flags == 0).flatten().argsort(stable=True)
    batch = regular.shape[:-2]

    def some(function: Function, chosen: Tensor) -> Optionals:
        def take(X: Tensor) -> Tensor:
            return X.reshape(total, *X.shape[len(batch) :]).index_select(0, chosen)

        return function(*(take(X) if isinstance(X, Tensor) else X for X in arguments))

    def joined(X: Tensor | None, Y: Tensor | None) -> Tensor | None:
        if X is None or Y is None:  # an absent part is zero
            if (given := Y if X is None else X) is None:
                return None
            zeros = given.new_zeros((total - len(given), *given.shape[1:]))
            X, Y = (zeros, given) if X is None else (given, zeros)
        return torch.cat([X, Y]).index_select(0, order.argsort()).reshape(*batch, *X.shape[1:])

    parts = some(first, order[:count]), some(second, order[count:])
    return [joined(X, Y) for X, Y in zip(*parts, strict=True)]


class Fused(Operator):
    """A subclass names its `kernel` and the `rule` that computes the same."""

    rule: ClassVar[Function]
    # Whether the rule costs little more than the kernel. It is then recorded at once, and need not
    # be run again for its own derivative.
    has_quick_rule: ClassVar[bool] = False

    @classmethod
    def by_rule(cls, *arguments: Any) -> Any:
        """The outputs, from operations that have every derivative."""
        with on_kernels(arguments[0]):
            return cls.rule(*arguments)

    @classmethod
    def route(cls, *arguments: Any) -> Tensors:
        if forward_mode_active() or (cls.kernel.only and not reaches_cpu_kernels(*arguments[:2])):
            return cls.by_rule(*arguments)
        if cls.has_quick_rule and is_tracked(*arguments) and is_plain(arguments):
            return cls.by_rule(*arguments)
        return super().route(*arguments)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        return vjp(cls.by_rule, saved, cotangents, needed)

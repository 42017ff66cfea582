"""The base of every differentiable operator.

Plain CPU and CUDA tensors go straight to an `autograd.Function`. All else goes through torch's
dispatcher, as it would for an operator of torch's own, and meets that Function as the autograd
kernel. Applied above the dispatcher, a Function is refused by `functionalize`, is opaque to
`jit.trace`, and loses its graph without a word on the batched cotangents of `is_grads_batched`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..._backends import journal, select
from ..._backends.kernel import NOTHING, Kernel
from ..._base import torch_private as private
from ..._base.precision import full_precision
from . import OPERATORS
from .repeat import Applied, repeated

Tensors = tuple[Any, ...]  # a result that a call lacks may be None
Optionals = Sequence[Tensor | None]

_library = torch.library.Library("torch_fullqr", "DEF")
_NOT_IN_CUDA_GRAPHS = (
    (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()
)


@contextmanager
def values_only() -> Iterator[None]:
    """For an implementation that calls other operators: none of them is differentiated."""
    with full_precision(), torch.no_grad(), private.nested_forward_mode(False):
        yield


def is_tracked(*arguments: object) -> bool:
    """Whether autograd needs to see a call."""
    if torch.is_grad_enabled():
        for argument in arguments:
            if isinstance(argument, Tensor) and argument.requires_grad:
                return True
    return private.forward_mode_active()


def may_be_differentiated(X: Tensor) -> bool:
    """Now, or later in a graph that is being recorded."""
    return is_dynamo_compiling() or is_tracked(X) or not private.is_plain((X,))


def as_numbers(X: Tensor) -> Any:
    """The values in Python. Raises a RuntimeError wherever they cannot decide a shape."""
    if torch.jit.is_tracing():
        raise NotImplementedError("a trace would keep these values for every input")
    return X.tolist()


def _resolved(argument: object) -> object:
    return argument.resolve_conj().resolve_neg() if isinstance(argument, Tensor) else argument


def entry(name: str, route: Callable[..., Tensors]) -> Callable[..., Tensors]:
    """A closure, because Dynamo cannot read the attributes of a Function."""

    def call(*arguments: Any) -> Tensors:
        if is_dynamo_compiling():
            from .dynamo import apply_in_graph

            return apply_in_graph(name, *arguments)
        return route(*arguments)

    return call


def _backward(pull: Callable[..., Tensors], repeats: bool) -> Callable[..., Tensors]:
    """A plain function, as compiled autograd needs it. Its graph breaks there."""
    first_pull = repeated(-2)(pull) if repeats else pull  # when nothing differentiates it

    def backward(ctx: Any, *cotangents: Tensor | None) -> Tensors:
        if is_dynamo_compiling():
            return torch.compiler.disable(backward)(ctx, *cotangents)
        chosen = pull if torch.is_grad_enabled() else first_pull
        return chosen(*ctx.saved_tensors, *cotangents, ctx.options, ctx.needs_input_grad)

    return backward


class Operator(torch.autograd.Function):
    """A subclass names its `kernel` and defines `saved`, `pullback` and `pushforward`."""

    kernel: ClassVar[Kernel]
    constants: ClassVar[tuple[str, ...]] = ()  # the results that have no derivative
    # If `pushforward` serves only so many nested levels of forward mode, `composed` has the rest.
    tangent_levels: ClassVar[int | None] = None
    repeats: ClassVar[bool] = False  # whether its first backward pass may be `repeated`
    waits: ClassVar[bool] = False  # for a GPU, to read values
    call: ClassVar[Callable[..., Tensors]]  # how the rest of the package applies it
    overload: ClassVar[Callable[..., Any]]
    _direct_apply: ClassVar[Callable[..., Tensors]]
    constant_places: ClassVar[list[int]]

    def __init_subclass__(cls) -> None:
        cls.backward = staticmethod(_backward(cls._pull, cls.repeats))  # type: ignore[method-assign]
        if "kernel" not in vars(cls):
            return
        kernel = cls.kernel
        if not kernel.only:  # the others are for eager mode, so no graph holds them
            OPERATORS[kernel.name] = cls
        cls.call = staticmethod(entry(kernel.name, cls.route))
        returns = ", ".join(["Tensor"] * len(kernel.outputs))
        tags = (torch.Tag.pt2_compliant_tag, *(_NOT_IN_CUDA_GRAPHS if cls.waits else ()))
        _library.define(f"{kernel.name}({kernel.arguments}) -> ({returns})", tags=tags)
        cls.overload = getattr(torch.ops.torch_fullqr, kernel.name).default
        cls._direct_apply = private.direct_apply(cls)
        cls.constant_places = [
            i for i, (_, name) in enumerate(kernel.outputs) if name in cls.constants
        ]

        def for_dispatcher(function: Callable[[Any], Tensors]) -> Callable[..., Any]:
            def implementation(*arguments: Any) -> Any:
                outputs = cls._filled(function(arguments), arguments)
                return outputs if len(outputs) > 1 else outputs[0]

            return implementation

        def with_data(arguments: Sequence[Any]) -> Tensors:
            with private.lazy_views():
                return cls.compute([_resolved(argument) for argument in arguments])

        def with_autograd(arguments: Sequence[Any]) -> Tensors:
            """`torch.library`'s own autograd support has no forward mode and no `torch.func`."""
            if private.is_plain(arguments) and not is_tracked(*arguments):
                return cls.compute(arguments)
            with private.autograd_kernel():
                return cls.differentiate(arguments)

        _library.impl(kernel.name, for_dispatcher(with_data), "CompositeExplicitAutograd")
        _library.impl(kernel.name, for_dispatcher(with_autograd), "Autograd")
        fake = for_dispatcher(cls.allocate)
        torch.library.register_fake(f"torch_fullqr::{kernel.name}", fake, lib=_library)
        _library.impl(kernel.name, for_dispatcher(cls._with_batch), "FuncTorchBatched")

    @classmethod
    def route(cls, *arguments: Any) -> Tensors:
        """Apply the operator by the shortest route that loses nothing."""
        tensors = arguments[: cls.kernel.inputs]
        if not private.is_plain(tensors):
            return cls._dispatch(arguments)
        return cls.differentiate(arguments) if is_tracked(*tensors) else cls.compute(arguments)

    @classmethod
    def differentiate(cls, arguments: Sequence[Any]) -> Tensors:
        """Apply it where autograd sees it, in eager mode and beneath the dispatcher alike."""
        if cls.tangent_levels is not None and private.forward_levels() > cls.tangent_levels:
            return cls.composed(*arguments)
        return cls._direct_apply(*arguments)

    @classmethod
    def composed(cls, *arguments: Any) -> Tensors:
        """The outputs from other operators, which have every derivative."""
        raise NotImplementedError

    @classmethod
    def route_in_graph(cls, *arguments: Any) -> Tensors:
        """A graph enters a dual level without telling Python, so `route` could miss a tangent."""
        plain = private.is_plain(arguments)
        return cls.differentiate(arguments) if plain else cls.route(*arguments)

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        """The outputs for tensors that hold data. Those that the call lacks may be None."""
        return select.run(cls.kernel, arguments)

    @classmethod
    def allocate(cls, arguments: Sequence[Any]) -> Tensors:
        """The outputs for tensors that hold none."""
        return cls.kernel.allocate(arguments)

    @classmethod
    def _filled(cls, outputs: Optionals, arguments: Sequence[Any]) -> Tensors:
        """A schema has a tensor for every output."""
        first, pairs = arguments[0], zip(outputs, cls.kernel.outputs, strict=True)
        return tuple(
            cls.kernel.new(first, result, NOTHING) if X is None else X for X, result in pairs
        )

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        """What the two rules get first: tensors or None, then other values."""
        return arguments

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        """The cotangents of the leading arguments. At least one of `cotangents` is present."""
        raise NotImplementedError

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        """The tangents of the outputs. At least one of `tangents` is present."""
        raise NotImplementedError

    @classmethod
    def last_pushforward(cls, saved: Sequence[Any], tangents: Optionals, pulled: bool) -> Optionals:
        """The same for plain tensors, when nothing differentiates the tangents.

        If the call is `pulled` back by an inner transform, that pass gets their tangents.
        """
        return cls.pushforward(saved, tangents)

    @classmethod
    def _dispatch(cls, arguments: Sequence[Any]) -> Tensors:
        outputs = cls.overload(*arguments)
        return tuple(outputs) if len(cls.kernel.outputs) > 1 else (outputs,)

    @classmethod
    def forward(cls, *arguments: Any) -> Tensors:
        if private.is_plain(arguments):
            return cls.compute(arguments)
        with private.below_autograd():
            return cls._dispatch(arguments)

    @classmethod
    def setup_context(cls, ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        saved = cls.saved(inputs, output)
        tensors = [value for value in saved if value is None or isinstance(value, Tensor)]
        ctx.options = tuple(saved[len(tensors) :])
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.set_materialize_grads(False)
        if journal.open_journals:
            journal.note(Applied(cls, inputs, output, tensors, ctx.options))
        if cls.constant_places:
            ctx.mark_non_differentiable(
                *(output[i] for i in cls.constant_places if output[i] is not None)
            )

    @classmethod
    def _pull(cls, *values: Any) -> tuple[Tensor | None, ...]:
        """From the saved tensors, the cotangents, then the saved options and what is needed."""
        *tensors, options, needed = values
        count = len(tensors) - len(cls.kernel.outputs)
        saved, cotangents = tensors[:count], tensors[count:]
        if all(G is None for G in cotangents):
            return (None,) * len(needed)
        with full_precision():
            found = cls.pullback((*saved, *options), cotangents, needed)
        return (*found, *[None] * (len(needed) - len(found)))

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        if (values := private.last_values((*saved, *tangents))) is not None:
            # The way through the dispatcher would cost as much as a small batch.
            saved, tangents = values[: len(saved)], tuple(values[len(saved) :])
            with private.without_transforms(), full_precision():
                pulled = private.encloses_autograd()
                return tuple(cls.last_pushforward((*saved, *ctx.options), tangents, pulled))
        nested = private.has_outer_tangents()
        with private.nested_forward_mode(nested), full_precision():
            if nested:  # the rule must not see the tangents of its own level a second time
                saved = [t if t is None else private.primal(t) for t in saved]
            return tuple(cls.pushforward((*saved, *ctx.options), tangents))

    @classmethod
    def _with_batch(cls, arguments: Sequence[Any]) -> Tensors:
        """Under `vmap`, whose axis is one more of the batch."""
        with private.below_vmap(arguments) as (whole, wrap):
            return tuple(map(wrap, cls._filled(cls.call(*whole), whole)))


class Constant(Operator):
    """An operator that has no derivative.

    A subclass names its `kernel`, and defines `evaluate`, or `compute` if a kernel does all of it.
    """

    evaluate: ClassVar[Callable[..., Tensors]]

    @classmethod
    def route(cls, *arguments: Any) -> Tensors:
        return super().route(*[a.detach() if isinstance(a, Tensor) else a for a in arguments])

    @classmethod
    def route_in_graph(cls, *arguments: Any) -> Tensors:
        return cls.route(*arguments)

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        with values_only():
            return cls.kernel.conform(cls.evaluate(*arguments), arguments[0].ndim - 2)

    @classmethod
    def setup_context(cls, ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        ctx.mark_non_differentiable(*output)


def or_zeros(value: Tensor | None, like: Tensor) -> Tensor:
    """An absent tangent or cotangent, written out."""
    return torch.zeros_like(like) if value is None else value

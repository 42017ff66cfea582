"""The base of the operators that solve. Each is one route for eager mode, graphs and transforms."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from ..._base.torch_private import forward_mode_active, is_plain
from .fused import jvp, vjp
from .operator import Operator, Optionals, Tensors, entry, is_tracked


class Solver(Operator):
    """Its last argument, `keep`, asks for the state that its derivatives reuse.

    Callers pass False, and autograd asks when it records the call. So a graph holds no decision
    about derivatives, and one that is differentiated against expectation solves again.

    A subclass defines `saved_state`, `pull_state` and `push_state` in the place of `saved`,
    `pullback` and `pushforward`.
    """

    # Like `call`, for a caller who expects only derivatives that need no state.
    call_sparingly: ClassVar[Callable[..., Tensors]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.call_sparingly = staticmethod(entry(cls.kernel.name, cls._route_sparingly))

    @classmethod
    def expansion(cls, *arguments: Any) -> Tensors | None:
        """The outputs from other operators, where those have the better derivatives."""
        return None

    @classmethod
    def for_derivatives(cls, arguments: Sequence[Any], keep: bool) -> Sequence[Any]:
        """The arguments of a call that autograd records."""
        return *arguments[:-1], keep

    @classmethod
    def gains_without_state(cls, *arguments: Any) -> bool:
        """Whether these plain tensors are solved sooner if no state is kept."""
        return False

    @classmethod
    def differentiate(cls, arguments: Sequence[Any]) -> Tensors:
        if is_tracked(*arguments):
            arguments = cls.for_derivatives(arguments, True)
        return cls.expansion(*arguments) or super().differentiate(arguments)

    @classmethod
    def _route_sparingly(cls, *arguments: Any) -> Tensors:
        if not is_plain(arguments) or forward_mode_active() or not is_tracked(*arguments):
            return cls.route(*arguments)
        if not cls.gains_without_state(*arguments):
            return cls.differentiate(arguments)
        return super().differentiate(cls.for_derivatives(arguments, False))

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        if arguments[-1]:
            return *cls.saved_state(arguments, outputs), True
        inputs = cls.kernel.inputs
        return *arguments[:inputs], *cls._smooth(outputs), *arguments[inputs:]

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        if saved[-1]:
            return cls.pull_state(saved[:-1], cotangents, needed)
        return cls.pull_stateless(*cls._parted(saved), cotangents, needed)

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        if saved[-1]:
            found = cls.push_state(saved[:-1], tangents)
        else:
            arguments, outputs = cls._parted(saved)
            found = jvp(cls._again, arguments, tangents, outputs)
        return *found, *[None] * len(cls.constants)

    @staticmethod
    def saved_state(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        raise NotImplementedError

    @classmethod
    def pull_state(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        raise NotImplementedError

    @classmethod
    def push_state(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        """The tangents of the outputs that are no `constants`, which come first."""
        raise NotImplementedError

    @classmethod
    def pull_stateless(
        cls,
        arguments: Sequence[Any],
        outputs: Optionals,
        cotangents: Optionals,
        needed: Sequence[bool],
    ) -> Optionals:
        return vjp(cls._again, arguments, cotangents, needed)

    @classmethod
    def _again(cls, *arguments: Any) -> Optionals:
        """The outputs of a call without state, from one that has it."""
        shapes = cls._smooth(cls.kernel.shapes(*arguments))
        pairs = zip(cls.call(*arguments), shapes, strict=False)
        return [None if shape is None else X for X, shape in pairs]

    @classmethod
    def _smooth(cls, outputs: Sequence[Any]) -> Sequence[Any]:
        return outputs[: len(outputs) - len(cls.constants)]

    @classmethod
    def _parted(cls, saved: Sequence[Any]) -> tuple[Sequence[Any], Optionals]:
        inputs = cls.kernel.inputs
        end = inputs + len(cls._smooth(cls.kernel.outputs))
        return (*saved[:inputs], *saved[end:]), saved[inputs:end]

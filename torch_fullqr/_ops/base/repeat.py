"""Repeats a small call without its Python, which would take several times as long as its kernel.

The first call with given layouts and options runs as written, and is watched. If all that it did
was one launch on the CPU, with nothing but views around it, later calls look that launch up and
run it into results of their final shape. So this is a cache of the one route, and not another.

A function that is repeated may depend on values only through an alarm or `select.is_done`, and
must not change the kernel's results in place.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, get_num_threads, is_grad_enabled
from torch.compiler import is_dynamo_compiling

from ..._backends import journal, select
from ..._backends.native import Launched
from ..._base import torch_private as private
from ..._base import tuning
from ..._base.torch_private import is_unobserved

Function = TypeVar("Function", bound=Callable[..., Any])
# From the tensors of a call, its results; or None if its values need more than the launch.
Replay = Callable[[tuple[Any, ...]], Any]
_NONE = None, None
_OPTIONS = (bool, int, float, str, type(None))


class Applied(NamedTuple):
    """An operator that autograd has recorded."""

    operator: Any
    arguments: Sequence[Any]
    outputs: Sequence[Any]
    saved: Sequence[Any]  # the tensors
    options: Sequence[Any]  # what else it saved


class Fixed(NamedTuple):
    """A tensor that depends on nothing but the layouts and the options."""

    value: Tensor


class _UnrepeatableError(Exception):
    pass


def fixed(X: Tensor) -> Tensor:
    """Declares X, which nothing changes, to be `Fixed`."""
    if not is_dynamo_compiling():
        journal.note(Fixed(X))
    return X


def _is_option(value: object) -> bool:
    return all(map(_is_option, value)) if type(value) is tuple else type(value) in _OPTIONS


def _picker(places: Sequence[int]) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    return itemgetter(*places) if len(places) > 1 else lambda values: (values[places[0]],)


def _places(tensors: Sequence[Any], among: Sequence[Any], views: bool = False) -> list[int]:
    """Where each tensor stands, or with `views` the one whose memory it starts on."""

    def matches(X: Any, Y: Any) -> bool:
        if X is None or Y is None or X is Y or not views:
            return X is Y
        return bool(X.numel()) and X.data_ptr() == Y.data_ptr() and not X.is_conj()

    def place(X: Any) -> int:
        found = [i for i, Y in enumerate(among) if matches(X, Y)]
        if not found or (X is not None and len(found) > 1):
            raise _UnrepeatableError
        return found[0]

    return list(map(place, tensors))


def _packer(result: Any, places: list[int]) -> Callable[[Sequence[Any]], Any]:
    if isinstance(result, Tensor):
        return itemgetter(*places)
    pick, kind = _picker(places), type(result)
    if kind is tuple:
        return pick
    new = partial(tuple.__new__, kind) if hasattr(kind, "_make") else kind
    return lambda outputs: new(pick(outputs))


def _launch_again(launch: Launched, given: Sequence[Any], tail: Any, result: Any) -> Replay:
    results = (result,) if isinstance(result, Tensor) else result
    pick = _picker(_places(launch.inputs, (*given, *tail), views=True))
    # The launch makes every result, also one without entries in a place that it does not use.
    final: list[Any] = [X if X is not None and X.numel() else None for X in launch.outputs]
    final += [None] * len(results)
    unused = (i for i, X in enumerate(final) if X is None)
    places: list[int] = []
    for X in results:
        if X is None:
            places.append(-1)
        elif not X.numel():
            places.append(next(unused))
        else:
            (place,) = _places([X], final, views=True)
            is_whole = (X.numel(), X.dtype) == (final[place].numel(), final[place].dtype)
            if not is_whole or place in places:
                raise _UnrepeatableError
            places.append(place)
    for X, place in zip(results, places, strict=True):
        final[place] = X
    count = max(len(launch.outputs), max(places) + 1)
    try:
        run, pack = launch.prepared.into(final[:count]), _packer(result, places)
    except ValueError:  # a launch has room for only so many operands
        raise _UnrepeatableError from None
    none = (None,) * (-1 in places)

    def replay(tensors: tuple[Any, ...]) -> Any:
        outputs = run(pick(tensors + tail))
        return pack(outputs + none) if len(outputs) == count else None

    return replay


class _Plan(NamedTuple):
    operator: Any
    options: Sequence[Any]  # its arguments after the tensors
    run: Any  # the launch
    pick: Any  # from the Function's arguments, those of the launch
    outputs: int
    save: Any  # from those arguments and the outputs, the tensors to save
    saved_options: Sequence[Any]
    constants: Any  # from the outputs, those that have no derivative


class _Repeated(torch.autograd.Function):
    """An operator's `forward` and `setup_context`, with all but the launch worked out.

    It takes the operator's tensors, then None, then a `_Plan`.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        operator, options, run, pick, count, save, ctx.options, constants = arguments[-1]
        outputs = run(pick(arguments))
        if len(outputs) != count:
            outputs = operator.compute((*arguments[:-2], *options))
        ctx.operator = operator
        ctx.save_for_backward(*save(arguments + outputs))
        ctx.set_materialize_grads(False)
        if constants:
            ctx.mark_non_differentiable(*constants(outputs))
        return outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        return ctx.operator.backward(ctx, *cotangents)


_apply = private.direct_apply(_Repeated)


def _apply_again(
    applied: Applied, launch: Launched, given: Sequence[Any], tail: Any, result: Any
) -> Replay:
    operator, arguments, outputs, saved, options = applied
    count, results = operator.kernel.inputs, (result,) if isinstance(result, Tensor) else result
    if list(map(id, outputs)) != list(map(id, launch.outputs)):
        raise _UnrepeatableError
    inputs = *arguments[:count], None
    constants = [i for i in operator.constant_places if outputs[i] is not None]
    plan = _Plan(
        operator,
        arguments[count:],
        launch.prepared.run,
        _picker(_places(launch.inputs, inputs)),
        len(outputs),
        _picker(_places(saved, (*inputs, _Plan, *outputs))),
        options,
        _picker(constants) if constants else None,
    )
    take, pack = (
        _picker(_places(inputs, (*given, *tail))),
        _packer(result, _places(results, outputs)),
    )
    return lambda tensors: pack(_apply(*take(tensors + tail), plan))


def _replay(events: list[Any], given: Sequence[Any], result: Any) -> Replay | None:
    tail = (*(event.value for event in events if isinstance(event, Fixed)), None)
    try:
        match [event for event in events if not isinstance(event, Fixed)]:
            case [Launched() as launch]:
                return _launch_again(launch, given, tail, result)
            case [select.Looked(flags, True), Launched() as launch]:
                (place,), again = (
                    _places([flags], given),
                    _launch_again(launch, given, tail, result),
                )
                return lambda tensors: again(tensors) if select.is_done(tensors[place]) else None
            case [Launched() as launch, Applied() as applied]:
                return _apply_again(applied, launch, given, tail, result)
    except _UnrepeatableError:
        pass
    return None


def repeated(count: int) -> Callable[[Function], Function]:
    """For a function that takes that many tensors first, and returns one or a tuple of them.

    A negative count is that of the arguments after them. Any but the first of the tensors, and any
    of the results, may be None.
    """

    def decorate(function: Any) -> Any:
        known, last = select.new_cache(), select.new_cache()

        def learn(key: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
            given, others = arguments[:count], (*arguments[count:], *options.values())
            places = [i for i, X in enumerate(given) if X is not None]
            tensors = [given[i] for i in places]
            if not (
                len(given) >= count
                and _is_option(others)
                and all(type(X) in (Tensor, torch.nn.Parameter) for X in tensors)
                and private.is_plain(tensors)
                and all(X.is_cpu and X.numel() <= tuning.SMALL_CALL for X in tensors)
                and (guard := private.layout_guard(tensors))
            ):
                return function(*arguments, **options)
            with journal.kept() as events:
                result = function(*arguments, **options)
            if len(known) >= tuning.MOST_PLANS:
                known.clear()
            present = None if len(places) == len(given) else _picker(places)
            entry = guard, present, _replay(events, given, result)
            known[key] = entry, *known.get(key, ())[: tuning.LAYOUTS_PER_SHAPE - 1]
            return result

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if is_dynamo_compiling() or not is_unobserved():
                return function(*arguments, **options)
            modes = is_grad_enabled(), get_num_threads()
            # A key costs a tenth of a small call, so the last call without options needs none.
            if is_simple := len(arguments) == count and not options:
                fits, replay = last.get(modes, _NONE)
                if fits and fits(arguments) and (result := replay(arguments)) is not None:
                    return result
            try:
                # The types tell None from a tensor, and True from 1.
                key: Any = (*map(type, arguments), arguments[0].shape, arguments[count:], modes)
                if options:
                    key += (*options.items(), *map(type, options.values()))
                entries = known.get(key, ())
            except (AttributeError, IndexError, TypeError, RuntimeError):  # for it to refuse
                return function(*arguments, **options)
            tensors = arguments[:count]
            for fits, present, replay in entries:
                if fits(present(tensors) if present else tensors):
                    if is_simple and replay and not present:
                        last[modes] = fits, replay
                    result = replay and replay(tensors)
                    return function(*arguments, **options) if result is None else result
            return learn(key, arguments, options)

        # Dynamo limits the compilations of each code object.
        call.__code__ = call.__code__.replace()  # type: ignore[attr-defined]
        return call

    return decorate

"""Turns a trace into a graph, by asking each step for the entries that a column needs.

No axis is singled out as that of the points: a request is any list of positions in a flattened
result. Every entry that is computed has an address, and a move is run on the addresses of its
operands, so all of torch's ways to rearrange values need one rule.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy
import torch

from . import complexes
from .complexes import Complex, Number
from .contractions import CONTRACTIONS, Operand, Request, Wanted, offsets
from .elementwise import FUNCTIONS
from .graph import Graph, Indices, Unrecordable
from .steps import Kind, Step, decode

_MOVED = (Kind.MOVE, Kind.PART, Kind.READ)


class Lowering:
    """The columns of a trace's results."""

    def __init__(self, steps: Sequence[Step], single: bool, fixed: frozenset[int]) -> None:
        self.graph = Graph(single)
        self._steps, self._fixed = steps, fixed
        sizes = [prod(step.shape) for step in steps]
        self._addresses = numpy.cumsum([1, *sizes])  # 0 is that of the number zero
        reals = [
            size * (1 + step.is_complex) * (step.kind is Kind.CONSTANT)
            for step, size in zip(steps, sizes, strict=True)
        ]
        self._starts = [0, *accumulate(reals)]
        self.recorded = self._starts[-1]  # how many real numbers the constants have
        self._parameters = sizes[0]
        self._moved: dict[int, Any] = {}
        self._flat: dict[int, Indices] = {}
        self._found: dict[tuple[int, bytes], Number] = {}
        for number, step in enumerate(steps):
            self._follow(number, step)

    def column(self, step: int, positions: Indices) -> Number:
        """These entries of a step. Long chains of steps would be too deep for recursion."""
        stack: list[tuple[tuple[int, bytes], Request]] = []
        while True:
            positions = positions[:1] if (positions == positions[0]).all() else positions
            value: Any = self._found.get(key := (step, positions.tobytes()))
            if value is None:
                stack.append((key, self._entries(step, positions)))
            while stack:
                key, request = stack[-1]
                try:
                    step, positions = request.send(value)
                    break
                except StopIteration as end:
                    is_complex = self._steps[key[0]].is_complex
                    value = self._found[key] = complexes.of(end.value) if is_complex else end.value
                    stack.pop()
                except (TypeError, AttributeError) as error:
                    name = self._steps[key[0]].function
                    raise Unrecordable(
                        f"calls `{name}` in a form that cannot be recorded"
                    ) from error
            else:
                return value

    def _placed(self, step: int) -> Any:
        """The address of each entry."""
        if step not in self._moved:
            addresses = numpy.arange(*self._addresses[step : step + 2])
            self._moved[step] = torch.from_numpy(addresses).view(self._steps[step].shape)
        return self._moved[step]

    def _follow(self, number: int, step: Step) -> None:
        """Moves and writes, in the order in which they were made."""
        arguments: Any = step.arguments
        if step.kind is Kind.MOVE:
            values, named = _decoded(step, self._placed)
            try:
                self._moved[number] = step.function(*values, **named)
            except (TypeError, RuntimeError) as error:
                raise Unrecordable("moves values in a way that cannot be recorded") from error
        elif step.kind is Kind.PART:
            self._moved[number] = self._moved[arguments[0]][arguments[1]]
        elif step.kind is Kind.BUFFER:
            places = torch.from_numpy(numpy.arange(prod(step.shape)))
            buffer = self._moved[number] = torch.zeros_like(places)
            for geometry, source in arguments:
                buffer[places.as_strided(*geometry).flatten()] = self._placed(source).flatten()
        elif step.kind is Kind.WRITE:
            index, source = (decode(value, self._placed) for value in arguments[2:])
            self._moved[arguments[0]].as_strided(*arguments[1])[index] = source
        elif step.kind is Kind.READ:
            self._moved[number] = self._moved[arguments[0]].as_strided(*arguments[1]).clone()

    def _operand(self, number: int) -> Operand:
        step = self._steps[number]
        start = self._starts[number] if step.kind is Kind.CONSTANT else None
        return Operand(number, tuple(step.shape), start, step.is_complex)

    def _entries(self, number: int, positions: Indices) -> Request:
        step, graph = self._steps[number], self.graph
        wanted = Wanted(graph, tuple(step.shape), positions, self._parameters)
        if step.kind in _MOVED:
            return (yield from self._gathered(number, positions))
        if step.kind is Kind.ELEMENTWISE:
            return (yield from self._elementwise(step, wanted))
        if step.kind is Kind.CONTRACTION:
            operands, named = _decoded(step, self._operand)
            return (yield from CONTRACTIONS[step.function](wanted, *operands, **named))
        if step.kind is Kind.ALPHA:
            pieces = [
                (positions == l, graph.parameter(l, l in self._fixed))
                for l in numpy.unique(positions).tolist()
            ]
            return self._pieced(pieces)
        if step.kind is Kind.X:
            count = 1 + step.is_complex
            parts = [graph.data(count * positions + part) for part in range(count)]
        else:
            parts = [graph.constant(*block) for block in self._operand(number).blocks(positions)]
        return Complex(*parts) if step.is_complex else parts[0]

    def _pieced(self, pieces: Iterable[tuple[Any, Number]]) -> Number:
        """From columns that each hold for the rows of a mask."""
        (_, value), *others = pieces
        for mask, piece in others:
            value = complexes.choose(self.graph.constant(mask * 1.0, False), piece, value)
        return value

    def _gathered(self, number: int, positions: Indices) -> Request:
        if number not in self._flat:
            self._flat[number] = self._moved[number].flatten().numpy()
        addresses = self._flat[number][positions]
        owners = numpy.searchsorted(self._addresses, addresses, "right") - 1
        pieces: list[tuple[Any, Number]] = []
        for owner in numpy.unique(owners).tolist():
            mask = owners == owner
            own = numpy.where(mask, addresses, addresses[mask.argmax()]) - self._addresses[owner]
            pieces.append((mask, self.graph.literal(0) if owner < 0 else (yield owner, own)))
        return self._pieced(pieces)

    def _elementwise(self, step: Step, wanted: Wanted) -> Request:
        operands, named = _decoded(step, self._operand)
        values = [*operands, *named.values()]
        for i, value in enumerate(values):
            if isinstance(value, Operand):
                positions = wanted.positions
                if value.shape != wanted.shape:
                    positions = offsets(value.shape, wanted.coordinates(), len(positions))
                values[i] = yield value.step, positions
            elif isinstance(value, int | float | complex):
                values[i] = complexes.literal(self.graph, value)
        keywords = dict(zip(named, values[len(operands) :], strict=True))
        return FUNCTIONS[step.function](*values[: len(operands)], **keywords)


def _decoded(step: Step, resolve: Callable[[int], Any]) -> tuple[list[Any], dict[str, Any]]:
    arguments = [decode(value, resolve) for value in step.arguments]
    return arguments, {key: decode(value, resolve) for key, value in step.keywords}

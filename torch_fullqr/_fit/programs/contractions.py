"""Sums, products and convolutions: the operations whose entries each need many of their operands'.

A short sum is written out term by term. A long one becomes a band matrix times a column.
"""

from collections.abc import Callable, Generator, Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy

from ..._backends.fit_signatures import BandRow
from ..._base.tuning import SHORT_SUM
from . import functions
from .complexes import Complex, Number, each_part, of
from .elementwise import plus, times
from .graph import Block, Graph, Indices, Real, Unrecordable, band

# Yields a step and positions in its flattened result, and receives that column.
Request = Generator[tuple[int, Indices], Number, Number]

_MOST_TERMS, _MOST_TAPS = 4096, 64


class Operand(NamedTuple):
    """The result of a step."""

    step: int
    shape: tuple[int, ...]
    start: int | None  # of a constant, among the real numbers of all of them
    is_complex: bool

    def blocks(self, positions: Indices) -> list[Block]:
        """A constant's entries, and if it is complex their imaginary parts."""
        assert self.start is not None
        parts = 1 + self.is_complex
        return [Block(self.start + parts * positions + part, True) for part in range(parts)]


class Wanted(NamedTuple):
    """Some entries of a result."""

    graph: Graph
    shape: tuple[int, ...]
    positions: Indices
    parameters: int

    def coordinates(self) -> Sequence[Indices]:
        return numpy.unravel_index(self.positions, self.shape) if self.shape else ()


def offsets(shape: Sequence[int], coordinates: Sequence[Any], count: int) -> Indices:
    """`count` positions in a flattened tensor that is broadcast against the last coordinates."""
    positions, stride = numpy.zeros(count, numpy.int64), 1
    for size, coordinate in zip(shape[::-1], coordinates[::-1], strict=False):
        if size > 1:
            positions += coordinate * stride
        stride *= size
    return positions


def _fold(f: Callable[..., Number], terms: list[Number]) -> Number:
    """In pairs, which keeps rounding errors and the lists of derivatives short."""
    while len(terms) > 1:
        terms = [reduce(f, terms[i : i + 2]) for i in range(0, len(terms), 2)]
    return terms[0]


def _product(wanted: list[tuple[int, Indices]]) -> Request:
    factors = []
    for request in wanted:
        factors.append((yield request))
    return _fold(times, factors)


def _banded(
    x: Number, length: int, blocks: list[Block], start: Any, first: Any, count: Any
) -> Number:
    rows = BandRow(start=start, first=first, length=count)
    table = numpy.stack(numpy.broadcast_arrays(*rows), -1).astype(numpy.int64)
    real, *others = (each_part(lambda v, b=b: band(v, length, b, table), x) for b in blocks)
    return of(real) + Complex(-of(others[0]).im, of(others[0]).re) if others else real


def _ones(count: int) -> list[Block]:
    return [Block(numpy.ones(count), False)]


class _Fibres:
    """Term t of entry i is the product of each operand at `bases[i] + fibre[t]`.

    Axes have labels, as in `einsum`, and those that the result lacks are summed over.
    """

    def __init__(
        self, wanted: Wanted, operands: Sequence[Operand], labels: Sequence[Any], result: Any
    ) -> None:
        self.wanted, self.operands = wanted, operands
        kept = dict(zip(result, wanted.coordinates(), strict=True))
        sizes: dict[Any, int] = {}
        for operand, own in zip(operands, labels, strict=True):
            for label, size in zip(own, operand.shape, strict=True):
                if label not in kept and sizes.get(label, 1) == 1:
                    sizes[label] = size
        self.length = prod(sizes.values())
        grid = numpy.indices(tuple(sizes.values())).reshape(len(sizes), self.length)

        def place(coordinates: dict[Any, Any], count: int) -> list[Indices]:
            pairs = zip(operands, labels, strict=True)
            return [
                offsets(o.shape, [coordinates.get(l, 0) for l in own], count) for o, own in pairs
            ]

        self.bases = place(kept, len(wanted.positions))
        self.fibres = place(dict(zip(sizes, grid, strict=True)), self.length)
        self.varying = [i for i, operand in enumerate(operands) if operand.start is None]
        # Entries that sum the same varying terms form a group.
        starts = numpy.stack([self.bases[i] for i in self.varying], -1)
        self.starts, groups = numpy.unique(starts, return_inverse=True, axis=0)
        self.groups = groups.reshape(-1)

    def is_long(self) -> bool:
        """Whether one column should hold all the terms. Each parameter would fill another."""
        few = len(self.starts) * self.length <= 4 * max(len(self.groups), self.length)
        return few and self.length > max(SHORT_SUM, self.wanted.parameters)

    def written_out(self, f: Callable[..., Number]) -> Request:
        if self.length > _MOST_TERMS:
            raise Unrecordable(f"combines more than {_MOST_TERMS} terms at each point")
        terms = []
        for t in range(self.length):
            places = zip(self.operands, self.bases, self.fibres, strict=True)
            terms.append((yield from _product([(o.step, b + fibre[t]) for o, b, fibre in places])))
        return _fold(f, terms)

    def column(self) -> Request:
        """The varying factors of all the terms, group by group."""
        wanted = [
            (self.operands[i].step, (starts[:, None] + self.fibres[i]).reshape(-1))
            for i, starts in zip(self.varying, self.starts.T, strict=True)
        ]
        return (yield from _product(wanted))

    def total(self) -> Request:
        constants = [i for i in range(len(self.operands)) if i not in self.varying]
        if self.length == 0:
            return self.wanted.graph.literal(0)
        if len(constants) > 1 or not self.is_long():
            return (yield from self.written_out(plus))
        L, blocks, rows = self.length, _ones(self.length), numpy.zeros(1, numpy.intp)
        for i in constants:
            firsts, rows = numpy.unique(self.bases[i], return_inverse=True)
            blocks = self.operands[i].blocks((firsts[:, None] + self.fibres[i]).reshape(-1))
        x = yield from self.column()
        return _banded(x, len(self.starts) * L, blocks, rows * L, self.groups * L, L)


def _along(
    wanted: Wanted, x: Operand, dim: Any = None, keepdim: bool = False, **names: Any
) -> _Fibres:
    dim, keepdim = names.pop("axis", dim), names.pop("keepdims", keepdim)
    if names:
        raise TypeError("with a dtype")
    axes = range(len(x.shape))
    dims = [dim] if isinstance(dim, int) else dim or axes
    summed = {d % max(len(axes), 1) for d in dims}
    result = [-1 - a if a in summed else a for a in axes if keepdim or a not in summed]
    return _Fibres(wanted, [x], [axes], result)


def _amax(wanted: Wanted, *arguments: Any, **keywords: Any) -> Request:
    fibres = _along(wanted, *arguments, **keywords)
    if len(fibres.starts) > 1 or not fibres.is_long():
        return (yield from fibres.written_out(functions.maximum))
    x, graph, L = (yield from fibres.column()), wanted.graph, fibres.length
    assert isinstance(x, Real)
    value = Real(graph, graph.node("largest", graph.widened(x.node, L), length=0))
    at_it = x.equals(value)
    total, count = (_banded(v, L, _ones(L), [0], 0, L) for v in (at_it.varying((x, at_it)), at_it))
    return value.varying((of(total).re, 1 / of(count).re))


def _matmul(wanted: Wanted, a: Operand, b: Operand) -> Request:
    def labels(shape: tuple[int, ...], last: str) -> list[Any]:
        return ["j"] if len(shape) == 1 else [*range(2 - len(shape), 0), *last]

    result = [*range(min(2 - len(a.shape), 2 - len(b.shape)), 0)]
    result += [label for label, x in (("i", a), ("k", b)) if len(x.shape) > 1]
    return _Fibres(wanted, [a, b], [labels(a.shape, "ij"), labels(b.shape, "jk")], result).total()


def _einsum(wanted: Wanted, equation: str, *operands: Any) -> Request:
    if "." in equation:
        raise TypeError("with an ellipsis")
    inputs, arrow, result = equation.replace(" ", "").partition("->")
    once = sorted(label for label in inputs if label != "," and inputs.count(label) == 1)
    listed = operands if isinstance(operands[0], Operand) else operands[0]
    return _Fibres(wanted, listed, inputs.split(","), result if arrow else once).total()


def _cumsum(wanted: Wanted, x: Operand, dim: int) -> Request:
    L, along = x.shape[dim], wanted.coordinates()[dim]
    stride = prod(x.shape[dim % len(x.shape) + 1 :])
    starts, groups = numpy.unique(wanted.positions - along * stride, return_inverse=True)
    if max(SHORT_SUM, wanted.parameters) >= L and len(along) == 1:
        terms = []
        for t in range(along[0] + 1):
            terms.append((yield x.step, starts + t * stride))
        return _fold(plus, terms)
    column = yield x.step, (starts[:, None] + stride * numpy.arange(L)).reshape(-1)
    return _banded(column, len(starts) * L, _ones(L), 0, groups * L, along + 1)


def _conv1d(
    wanted: Wanted,
    x: Operand,
    weight: Operand,
    bias: None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Request:
    """Entry i sums `weight[t] x[first + t]` over t, where `first = i stride - padding`."""
    (outputs, channels, K), L = weight.shape, x.shape[-1]
    if bias is not None or channels > 1 or numpy.any(numpy.not_equal(dilation, 1)):
        raise TypeError("with a bias, several channels or a dilation")
    padding = {"valid": 0, "same": (K - 1) // 2}[padding] if isinstance(padding, str) else padding
    *batch, output, i = wanted.coordinates()
    first = i * numpy.ravel(stride) - numpy.ravel(padding)
    in_x, in_weight = (
        offsets(x.shape, [*batch, output // (outputs // groups), 0], len(i)),
        output * K,
    )
    begin, end = (-first).clip(0, K), (L - first).clip(0, K)
    if x.start is None and weight.start is None:
        return (yield from _taps(wanted.graph, x, weight, in_x + first, in_weight, begin, end))
    sides = [(x, in_x, L, (first + begin).clip(0, L)), (weight, in_weight, K, begin)]
    (varying, bases, length, skip), (constant, *fixed) = sides if x.start is None else sides[::-1]
    starts, group = numpy.unique(bases, return_inverse=True)
    column = yield varying.step, (starts[:, None] + numpy.arange(length)).reshape(-1)
    blocks = constant.blocks(numpy.arange(prod(constant.shape)))
    rows = fixed[0] + fixed[2], group * length + skip, (end - begin).clip(0)
    return _banded(column, len(starts) * length, blocks, *rows)


def _taps(graph: Graph, x: Operand, weight: Operand, *places: Indices) -> Request:
    """A short convolution in which both sides vary, written out."""
    in_x, in_weight, begin, end = places
    if (K := weight.shape[-1]) > _MOST_TAPS:
        raise Unrecordable("convolves two long sequences that both vary")
    terms = []
    for t in range(K):
        inside = (begin <= t) & (t < end)
        entries = [(x.step, numpy.where(inside, in_x + t, 0)), (weight.step, in_weight + t)]
        terms.append(times((yield from _product(entries)), graph.constant(inside * 1.0, False)))
    return _fold(plus, terms)


CONTRACTIONS: dict[str, Callable[..., Request]] = {
    "sum": lambda *arguments, **keywords: _along(*arguments, **keywords).total(),
    "prod": lambda *arguments, **keywords: _along(*arguments, **keywords).written_out(times),
    "amax": _amax,
    "matmul": _matmul,
    "einsum": _einsum,
    "cumsum": _cumsum,
    "conv1d": _conv1d,
}

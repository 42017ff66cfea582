"""Turns a graph into the code that csrc/fit/program.h runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy
from numpy.typing import NDArray

from ..._backends.fit_signatures import BandRow, Header, Incidence, Instruction, Sizes
from .complexes import Number, of
from .graph import OPERATIONS, Block, Graph, Node, Real

Words = NDArray[numpy.int32]
# The words of each.
_HEADER, _INSTRUCTION, BAND_ROW = (len(kind._fields) for kind in (Header, Instruction, BandRow))


@dataclass(frozen=True)
class Code:
    """A program without the values of its constants. It holds no tensor, so it can be cached."""

    words: Words  # an even number, so that they can travel as float64
    sizes: Sizes
    # The program's constants are `concatenate([the recorded ones, numbers])[order]`.
    numbers: NDArray[numpy.float64]
    order: NDArray[numpy.int64]
    bands: Words  # where the rows of the bands with recorded entries start in `words`

    @property
    def _header(self) -> Header:
        return Header(*self.words[:_HEADER].tolist())

    def _section(self, start: int, count: int, width: int) -> Words:
        return self.words[start:][: count * width].reshape(count, width)

    @property
    def instructions(self) -> Words:
        """An `Instruction` in each row."""
        header = self._header
        return self.words[header.of_constants : header.end].reshape(-1, _INSTRUCTION)

    @property
    def outputs(self) -> Words:
        """For each column of `[Phi | offset | D]`, the register of each part."""
        return self._section(self._header.outputs, self.sizes.matrix[1], self.sizes.parts)

    @property
    def incidence(self) -> Words:
        """For each column of D, the column that it differentiates and the parameter."""
        return self._section(self._header.incidence, self.sizes.derivatives, len(Incidence._fields))

    def for_points(self, points: int) -> "Code":
        """For a model that does the same at each point, and has no recorded constants."""
        sizes = self.sizes._replace(points=points, longest=points)
        code = replace(self, words=self.words.copy(), sizes=sizes)
        lengths = code.instructions[:, Instruction._fields.index("length")]
        lengths[lengths > 0] = points
        return code


def real_columns(
    basis: Sequence[Number], offset: Number, is_complex: bool, complex_coefficients: bool
) -> list[tuple[Real, ...]]:
    """The parts of each column of the real problem, with the offset last."""
    if not is_complex:
        return [(of(z).re,) for z in (*basis, offset)]
    turned = [(-of(z).im, of(z).re) for z in basis if complex_coefficients]
    return [*((of(z).re, of(z).im) for z in basis), *turned, (of(offset).re, of(offset).im)]


def _schedule(graph: Graph, outputs: Sequence[int]) -> tuple[list[int], dict[int, int]]:
    """The nodes that are needed, stage by stage, and for those that can end, their last reader."""
    nodes, needed, lasting = graph.nodes, set(outputs), set(outputs)
    last: dict[int, int] = {}
    for number in range(len(nodes) - 1, -1, -1):
        for operand in nodes[number].operands if number in needed else ():
            needed.add(operand)
            last.setdefault(operand, number)
            if nodes[operand].stage < nodes[number].stage:
                lasting.add(operand)
    order = sorted(needed, key=lambda number: (nodes[number].stage, number))
    return order, {node: reader for node, reader in last.items() if node not in lasting}


def _allocate(
    graph: Graph, order: list[int], last: dict[int, int]
) -> tuple[dict[int, int], list[int]]:
    """A register for each node, and how many there are for columns and for uniform values."""
    registers: dict[int, int] = {}
    counts = [0, 0]
    free: tuple[list[int], list[int]] = [], []

    def release(number: int) -> None:
        for operand in set(graph.nodes[number].operands):
            if last.get(operand) == number:
                free[registers[operand] < 0].append(registers[operand])

    for number in order:
        node = graph.nodes[number]
        uniform, in_place = not node.length, node.operation != "band"
        if in_place:
            release(number)
        if not free[uniform]:
            free[uniform].append(~counts[uniform] if uniform else counts[uniform])
            counts[uniform] += 1
        registers[number] = free[uniform].pop()
        if not in_place:
            release(number)
    return registers, counts


class _Tables:
    """The constants, and the words that follow the instructions."""

    def __init__(self, recorded: int, start: int) -> None:
        self.words: list[NDArray[Any]] = []
        self.numbers: list[NDArray[Any]] = [numpy.zeros(1)]  # so that no operand is empty
        self.order: list[NDArray[Any]] = [numpy.array([recorded])]
        self.bands: list[NDArray[Any]] = [numpy.zeros(0, numpy.int32)]
        self._next_word, self._next_number, self._next_constant = start, recorded + 1, 1
        self._places: dict[tuple[bytes, bool], int] = {}

    def add_words(self, words: Any) -> int:
        self.words.append(numpy.ravel(words))
        self._next_word += len(self.words[-1])
        return self._next_word - len(self.words[-1])

    def add_block(self, block: Block) -> int:
        entries, key = block.entries, (block.entries.tobytes(), block.recorded)
        if key not in self._places:
            self._places[key] = self._next_constant
            self._next_constant += len(entries)
            if not block.recorded:
                self.numbers.append(entries)
                entries = self._next_number + numpy.arange(len(entries))
                self._next_number += len(entries)
            self.order.append(entries)
        return self._places[key]

    def fields(self, graph: Graph, node: Node) -> list[int]:
        """What follows the registers in an instruction."""
        table: Any = node.table
        if node.operation == "parameter":
            return [table[0]]
        if node.operation == "data":
            strides = numpy.unique(numpy.diff(table)).tolist() or [0]
            return [table[0], *strides] if len(strides) == 1 else [0, 0, self.add_words(table)]
        if node.operation == "largest":
            return [graph.nodes[node.operands[0]].length]
        if node.block is None:
            return []
        start = self.add_block(node.block)
        if node.operation != "band":
            return [start, len(node.block.entries)]
        rows = self.add_words(table + numpy.array(BandRow(start=start, first=0, length=0)))
        if node.block.recorded:
            self.bands.append(rows + BAND_ROW * numpy.arange(len(table), dtype=numpy.int32))
        return [rows, graph.nodes[node.operands[0]].length]


def assemble(graph: Graph, columns: list[tuple[Real, ...]], points: int, recorded: int) -> Code:
    """The code for `real_columns`, whose recorded constants are this many real numbers."""
    zero = graph.literal(0).node
    incidence = [
        Incidence(column=j, parameter=l)
        for j, parts in enumerate(columns)
        for l in sorted({l for part in parts for l in part.tangents})
    ]
    outputs = [part.node for parts in columns for part in parts]
    outputs += [
        part.tangents.get(d.parameter, zero) for d in incidence for part in columns[d.column]
    ]
    outputs = [graph.widened(node, points) for node in outputs]
    order, last = _schedule(graph, outputs)
    registers, counts = _allocate(graph, order, last)

    nodes = [graph.nodes[number] for number in order]
    tables = _Tables(recorded, _HEADER + _INSTRUCTION * len(nodes))
    instructions: list[int] = []
    for number, node in zip(order, nodes, strict=True):
        fields = [registers[operand] for operand in node.operands] + tables.fields(graph, node)
        instructions += Instruction(
            operation=OPERATIONS[node.operation],
            length=node.length,
            out=registers[number],
            **dict(zip("abcd", fields, strict=False)),
        )

    def start_of(stage: int) -> int:
        return _HEADER + _INSTRUCTION * sum(node.stage < stage for node in nodes)

    header = Header(
        of_constants=start_of(0),
        of_x=start_of(1),
        of_alpha=start_of(2),
        end=_HEADER + len(instructions),
        outputs=tables.add_words([registers[node] for node in outputs]),
        incidence=tables.add_words(incidence),
    )
    words = numpy.concatenate([header, instructions, *tables.words]).astype(numpy.int32)
    longest = max(node.length for node in nodes)
    sizes = Sizes(points, len(columns[0]), len(columns) - 1, len(incidence), longest, *counts)
    arrays = map(numpy.concatenate, (tables.numbers, tables.order, tables.bands))
    return Code(numpy.append(words, words[: len(words) % 2]), sizes, *arrays)

"""Real columns and their derivatives, as a graph of the operations that the kernels have."""

from collections.abc import Hashable
from math import copysign, isfinite
from typing import Any, NamedTuple

import numpy
from numpy.typing import NDArray

from ..._backends.fit_signatures import Operation

Indices = NDArray[numpy.int64]

OPERATIONS = {operation.name.lower(): operation for operation in Operation}
_STAGES = {"data": 1, "parameter": 2}


class Unrecordable(Exception):
    """What a function does that a program cannot, as the rest of a sentence about it."""


class Block(NamedTuple):
    """Constants: either these numbers, or those at these positions in the recorded tensors."""

    entries: NDArray[Any]
    recorded: bool


class Node(NamedTuple):
    """One operation."""

    operation: str
    operands: tuple[int, ...]
    length: int  # 0 for one value that stands for every row
    stage: int  # 1 if it depends on x, and 2 if on alpha
    block: Block | None
    table: Indices | None  # the rows of a band, or the entries of x or alpha


def _key(array: NDArray[Any] | None) -> Hashable:
    return None if array is None else array.tobytes()


def _length(entries: NDArray[Any]) -> int:
    return len(entries) if len(entries) > 1 else 0


class Graph:
    """Holds each operation once. Nodes are numbered so that operands come first."""

    def __init__(self, single: bool) -> None:
        self.single = single  # whether it will run in float32
        self.nodes: list[Node] = []
        self.literals: dict[int, float] = {}
        self._numbers: dict[Hashable, int] = {}

    def node(
        self,
        operation: str,
        *operands: int,
        length: int | None = None,
        block: Block | None = None,
        table: Indices | None = None,
    ) -> int:
        """The number of this node, which by default is as long as its operands."""
        key = operation, operands, length, block and (_key(block[0]), block[1]), _key(table)
        if (number := self._numbers.get(key)) is None:
            number = self._numbers[key] = len(self.nodes)
            inputs = [self.nodes[i] for i in operands]
            length = max(node.length for node in inputs) if length is None else length
            stage = max([_STAGES.get(operation, 0), *(node.stage for node in inputs)])
            self.nodes.append(Node(operation, operands, length, stage, block, table))
        return number

    def literal(self, value: float) -> "Real":
        """A number."""
        if (number := self._numbers.get(key := (value, copysign(1, value)))) is None:
            number = self._numbers[key] = self.constant(numpy.array([value], float), False).node
            self.literals[number] = value
        return Real(self, number)

    def constant(self, entries: NDArray[Any], recorded: bool) -> "Real":
        """A column of a Block."""
        block = Block(entries, recorded)
        return Real(self, self.node("constant", length=_length(entries), block=block))

    def data(self, positions: Indices) -> "Real":
        """Entries of x."""
        return Real(self, self.node("data", length=_length(positions), table=positions))

    def parameter(self, l: int, is_fixed: bool) -> "Real":
        """An entry of alpha."""
        number = self.node("parameter", length=0, table=numpy.array([l]))
        return Real(self, number, {} if is_fixed else {l: self.literal(1).node})

    def widened(self, node: int, length: int) -> int:
        """The node, written out in each row."""
        return node if self.nodes[node].length else self.node("copy", node, length=length)

    def product(self, a: int, b: int, operation: str = "multiply") -> int:
        """Of two nodes, with no work for a literal 0 or 1."""
        for one, other in ((a, b), (b, a)):
            if (value := self.literals.get(one)) is not None:
                if value in (0, 1):
                    return other if value else one
                if other in self.literals:
                    return self.literal(value * self.literals[other]).node
                operation = "multiply" if isfinite(value) else operation
        return self.node(operation, *sorted((a, b)))


class Real:
    """A column, with the nodes of its derivatives by each parameter that it depends on."""

    __slots__ = ("graph", "node", "tangents")

    def __init__(self, graph: Graph, node: int, tangents: dict[int, int] | None = None) -> None:
        self.graph, self.node, self.tangents = graph, node, tangents or {}

    @property
    def literal(self) -> float | None:
        """Its value, if that is a known number."""
        return self.graph.literals.get(self.node)

    def lift(self, value: "Real | float") -> "Real":
        """A column or a number, in this graph."""
        return value if isinstance(value, Real) else self.graph.literal(value)

    def held(self) -> "Real":
        """The value without its derivatives."""
        return Real(self.graph, self.node)

    def apply(self, operation: str, *others: "Real | float") -> "Real":
        """The value of an operation on this and the others."""
        operands = [self.lift(other).node for other in others]
        return Real(self.graph, self.graph.node(operation, self.node, *operands))

    def varying(self, *dependences: tuple["Real", "Real | float"]) -> "Real":
        """This value, with derivatives by the chain rule from pairs (operand, partial derivative).

        Zero times infinity counts as zero. That is its limit where a factor has overflowed or has a
        pole, as in `1 / (1 + exp(z))` or `x^b` at 0.
        """
        graph = self.graph
        tangents: dict[int, int] = {}
        for operand, partial in dependences:
            factor = self.lift(partial).node
            if graph.literals.get(factor) == 0:
                continue
            for l, tangent in operand.tangents.items():
                term = graph.product(factor, tangent, "times")
                tangents[l] = graph.node("add", tangents[l], term) if l in tangents else term
        return Real(graph, self.node, tangents)

    def __add__(self, other: "Real | float") -> "Real":
        other = self.lift(other)
        if 0 in (self.literal, other.literal):
            return self if other.literal == 0 else other
        return self.apply("add", other).varying((self, 1), (other, 1))

    def __sub__(self, other: "Real | float") -> "Real":
        other = self.lift(other)
        if other.literal == 0:
            return self
        return self.apply("subtract", other).varying((self, 1), (other, -1))

    def __mul__(self, other: "Real | float") -> "Real":
        other = self.lift(other)
        value = Real(self.graph, self.graph.product(self.node, other.node))
        if other.node == self.node and other.tangents == self.tangents:
            return value.varying((self, 2 * self.held()))
        return value.varying((self, other), (other, self))

    def __truediv__(self, other: "Real | float") -> "Real":
        other = self.lift(other)
        if other.literal:
            return self * (1 / other.literal)
        inverse = self.lift(1).apply("divide", other)
        # One division then serves all the rows.
        is_uniform = not self.graph.nodes[other.node].length
        value = self.held() * inverse if is_uniform else self.apply("divide", other)
        return value.varying((self, inverse), (other, value.apply("times", -inverse)))

    def __neg__(self) -> "Real":
        return self * -1

    def __rsub__(self, other: float) -> "Real":
        return self.lift(other) - self

    def __rtruediv__(self, other: float) -> "Real":
        return self.lift(other) / self

    __radd__, __rmul__ = __add__, __mul__

    # Comparisons give 1 or 0.
    def __lt__(self, other: "Real | float") -> "Real":
        return self.apply("less", other)

    def __gt__(self, other: "Real | float") -> "Real":
        return self.lift(other).apply("less", self)

    def __le__(self, other: "Real | float") -> "Real":
        return self.apply("less_equal", other)

    def __ge__(self, other: "Real | float") -> "Real":
        return self.lift(other).apply("less_equal", self)

    def equals(self, other: "Real | float") -> "Real":
        """1 where they are equal."""
        return self.apply("equal", other)


def where(condition: Real, a: Real | float, b: Real | float) -> Real:
    """a where the condition is not zero, else b. What the other holds does not matter."""
    graph, a, b = condition.graph, condition.lift(a), condition.lift(b)
    zero = graph.literal(0).node

    def choose(i: int, j: int) -> int:
        return i if i == j else graph.node("select", condition.node, i, j)

    tangents = {
        l: choose(a.tangents.get(l, zero), b.tangents.get(l, zero)) for l in a.tangents | b.tangents
    }
    return Real(graph, choose(a.node, b.node), tangents)


def band(x: Real, length: int, block: Block, rows: Indices) -> Real:
    """A matrix times x, which has this length.

    Each of the `rows` is a `BandRow` that starts in the block.
    """
    graph = x.graph

    def product(node: int) -> int:
        if graph.literals.get(node) == 0:
            return node
        column = graph.widened(node, length)
        return graph.node("band", column, length=_length(rows), block=block, table=rows)

    return Real(graph, product(x.node), {l: product(node) for l, node in x.tangents.items()})

"""A model as a program: made from a trace, and run by a kernel or in torch."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import prod
from typing import NamedTuple

import numpy
import torch
from torch import Tensor

from ..._backends import select
from ..._backends.fit_signatures import EVALUATE
from ..._base.arguments import cast
from . import portable
from .assembly import Code, Words, assemble, real_columns
from .lowering import Lowering
from .steps import Step

# The code of a trace with more entries is not kept: it is large, and quick beside its fits.
_CACHED_ENTRIES = 1 << 20


class Trace(NamedTuple):
    """All that decides a program's code, so that code which is cached by it cannot go stale."""

    steps: tuple[Step, ...]
    basis: int  # the step that has it
    offset: int | None
    is_complex: bool
    complex_coefficients: bool
    single: bool


def _translate(trace: Trace) -> Code:
    lowering = Lowering(trace.steps, trace.single)
    (m, n), graph = trace.steps[trace.basis].shape, lowering.graph
    points = numpy.arange(m)
    basis = [lowering.column(trace.basis, n * points + j) for j in range(n)]
    offset = graph.literal(0) if trace.offset is None else lowering.column(trace.offset, points)
    columns = real_columns(basis, offset, trace.is_complex, trace.complex_coefficients)
    return assemble(graph, columns, m, lowering.recorded)


_translate_once = lru_cache(maxsize=64)(_translate)


def translate(trace: Trace, constants: Sequence[Tensor] = ()) -> Code:
    """The code of a trace that has these constants."""
    entries = prod(trace.steps[trace.basis].shape) + sum(map(Tensor.numel, constants))
    return _translate_once(trace) if entries <= _CACHED_ENTRIES else _translate(trace)


def real_entries(X: Tensor, axes: int) -> Tensor:
    """All but that many leading axes as one of real numbers."""
    X = torch.view_as_real(X.resolve_conj()) if X.is_complex() else X
    return X.flatten(axes) if X.ndim != axes + 1 else X


def _trimmed(code: Code, constants: Tensor) -> Words:
    """With the zeros at the ends of each row of a band left out."""
    words, values = code.words.copy(), constants.numpy()
    (present,) = (~(abs(values) < numpy.finfo(values.dtype).tiny)).nonzero()
    start, count = words[code.bands], words[code.bands + 2]
    first, end = present.searchsorted(start), present.searchsorted(start + count)
    some, first, end = first < end, first[first < end], end[first < end]
    skipped, rows = present[first] - start[some], code.bands[some]
    words[code.bands + 2] = 0
    words[rows] += skipped
    words[rows + 1] += skipped
    words[rows + 2] = present[end - 1] + 1 - present[first]
    return words


class Program:
    """Code, with its own copy of the constants in the dtype and on the device of `like`."""

    def __init__(
        self, code: Code, constants: Sequence[Tensor], like: Tensor, reads_x: bool
    ) -> None:
        self.code, self._reads_x = code, reads_x
        dtype, device = like.dtype, like.device
        parts = [cast(real_entries(X.detach(), 0), dtype).to(device) for X in constants]
        numbers = cast(torch.from_numpy(code.numbers), dtype).to(device)
        joined = torch.cat([*parts, numbers]) if parts else numbers
        self.constants = joined.index_select(0, torch.from_numpy(code.order).to(device))

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor]:
        words = _trimmed(self.code, self.constants) if len(self.code.bands) else self.code.words
        travelling = words.view("f4" if self.constants.dtype == torch.float32 else "f8")
        return torch.from_numpy(travelling.reshape(1, -1, 1)), self.constants.view(1, -1, 1)

    def tables(self, count: int) -> Sequence[Tensor]:
        """The code and the constants, as operands for that many problems."""
        return self._tables if count == 1 else [X.expand(count, -1, -1) for X in self._tables]

    def read_x(self, x: Tensor, axes: int) -> Tensor | None:
        """The entries of x after that many axes of curves, or None if they are constants."""
        return real_entries(x, axes) if self._reads_x else None

    def evaluate(self, alpha: Tensor, x: Tensor | None) -> Tensor:
        """`[Phi | offset | D]` for alpha `(B, k)`, and x `(B or 1, entries)` from `read_x`."""
        if not select.is_compiled(alpha, x, self.constants):
            return portable.evaluate(self.code, self.constants, alpha, x)
        inputs = alpha.unsqueeze(-1), None if x is None else x.expand(len(alpha), -1).unsqueeze(-1)
        return select.run(EVALUATE, (*self.tables(len(alpha)), *inputs, *self.code.sizes))[0]

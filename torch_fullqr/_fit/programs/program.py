"""A model as a program: made from a trace, and run by a kernel or in torch."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._backends import select
from ..._backends.availability import reaches_kernels
from ..._backends.fit_signatures import EVALUATE, BandRow
from ..._base.torch_private import as_array, outside_transforms
from ..._base.tuning import CACHED_ENTRIES, CACHED_PROGRAMS
from ..arrays import NUMPY_TYPES
from . import portable
from .assembly import BAND_ROW, Code, Words, assemble, real_columns
from .lowering import Lowering
from .steps import Step


class Trace(NamedTuple):
    """All that decides a program's code, so that code which is cached by it cannot go stale."""

    steps: tuple[Step, ...]
    basis: int  # the step that has it
    offset: int | None
    is_complex: bool
    complex_coefficients: bool
    single: bool
    fixed: frozenset[int]  # the parameters by which no derivative is wanted


def _translate(trace: Trace) -> Code:
    with outside_transforms():
        return _lowered(trace)


def _lowered(trace: Trace) -> Code:
    lowering = Lowering(trace.steps, trace.single, trace.fixed)
    (m, n), graph = trace.steps[trace.basis].shape, lowering.graph
    points = numpy.arange(m)
    basis = [lowering.column(trace.basis, n * points + j) for j in range(n)]
    offset = graph.literal(0) if trace.offset is None else lowering.column(trace.offset, points)
    columns = real_columns(basis, offset, trace.is_complex, trace.complex_coefficients)
    return assemble(graph, columns, m, lowering.recorded)


_translate_once = lru_cache(maxsize=CACHED_PROGRAMS)(_translate)


def translate(trace: Trace, constants: Sequence[Tensor] = ()) -> Code:
    """The code of a trace that has these constants."""
    entries = prod(trace.steps[trace.basis].shape) + sum(map(Tensor.numel, constants))
    return _translate_once(trace) if entries <= CACHED_ENTRIES else _translate(trace)


def real_entries(X: Tensor, axes: int) -> Tensor:
    """All but that many leading axes as one of real numbers."""
    X = torch.view_as_real(X.resolve_conj()) if X.is_complex() else X
    return X.flatten(axes) if X.ndim != axes + 1 else X


def _trimmed(code: Code, values: NDArray[Any]) -> Words:
    """With the zeros at the ends of each row of a band left out."""
    words = code.words.copy()
    (present,) = (~(abs(values) < numpy.finfo(values.dtype).tiny)).nonzero()
    at = BandRow(*(code.bands + field for field in range(BAND_ROW)))
    start, count = words[at.start], words[at.length]
    first, end = present.searchsorted(start), present.searchsorted(start + count)
    some, first, end = first < end, first[first < end], end[first < end]
    skipped = present[first] - start[some]
    words[at.length] = 0
    words[at.start[some]] += skipped
    words[at.first[some]] += skipped
    words[at.length[some]] = present[end - 1] + 1 - present[first]
    return words


def _reals(constant: Tensor) -> NDArray[Any]:
    values = as_array(constant).ravel()
    return values.view(values.real.dtype) if values.dtype.kind == "c" else values


class Program:
    """Code, with its own copy of the constants."""

    def __init__(
        self, code: Code, constants: Sequence[Tensor], dtype: torch.dtype, reads_x: bool
    ) -> None:
        self.code, self._reads_x = code, reads_x
        joined = numpy.concatenate(
            [*map(_reals, constants), code.numbers], dtype=NUMPY_TYPES[dtype]
        )
        self.values = values = joined.take(code.order)
        words = _trimmed(code, values) if len(code.bands) else code.words
        self._tables = [
            torch.from_numpy(X.reshape(1, -1, 1)) for X in (words.view(values.dtype), values)
        ]
        self._moved: dict[torch.device, Sequence[Tensor]] = {}

    def tables(self, like: Tensor) -> Sequence[Tensor]:
        """The code and the constants, as operands for the batch and the device of `like`."""
        count, tables = like.shape[0], self._tables if like.is_cpu else self._on(like.device)
        return tables if count == 1 else [X.expand(count, -1, -1) for X in tables]

    def _on(self, device: torch.device) -> Sequence[Tensor]:
        """In one copy, since each waits. The code is only viewed as floats, so nothing may cast."""
        if device not in self._moved:
            sizes = [X.shape[1] for X in self._tables]
            self._moved[device] = torch.cat(self._tables, 1).to(device).split(sizes, 1)
        return self._moved[device]

    def read_x(self, x: Tensor, axes: int) -> Tensor | None:
        """The entries of x after that many axes of curves, or None if they are constants."""
        return real_entries(x, axes) if self._reads_x else None

    def evaluate(self, alpha: Tensor, x: Tensor | None) -> Tensor:
        """`[Phi | offset | D]` for alpha `(B, k, 1)`, and x `(B or 1, entries)` from `read_x`."""
        if not reaches_kernels(alpha, x):
            constants = self._tables[1].view(-1).to(alpha.device)
            return portable.evaluate(self.code, constants, alpha.squeeze(-1), x)
        x = None if x is None else x.expand(alpha.shape[0], -1).unsqueeze(-1)
        return select.run(EVALUATE, (*self.tables(alpha), alpha, x, self.code.sizes))[0]

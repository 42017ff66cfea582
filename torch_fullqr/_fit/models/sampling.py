"""Runs a model on one curve, to learn its shape and to record it."""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import numpy
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._base.torch_private import as_array, outside_transforms
from ..arrays import NUMPY_TYPES, moved
from ..programs.assembly import Code
from ..programs.graph import Unrecordable
from ..programs.program import Program, Trace, translate
from ..programs.recording import Recorder
from ..programs.steps import Kind
from .builtin import Basis
from .definition import Definition


class Sample(NamedTuple):
    """The basis and the offset at one alpha and x."""

    alpha: Tensor
    x: Tensor
    Phi: Tensor
    offset: Tensor | None

    def matrix(self) -> NDArray[Any]:
        """A copy of `[Phi | offset]`, or of Phi, by columns."""
        offset = [] if self.offset is None else [as_array(self.offset)[None]]
        return numpy.concatenate([as_array(self.Phi).T, *offset]).T.copy("F")


def sample(definition: Definition, alpha: Tensor, x: Tensor) -> Sample:
    """The functions get copies, to which they may write."""
    own = alpha.clone(), x.clone()
    Phi = definition.columns(*own)
    return Sample(alpha, x, Phi, definition.term(*own) if definition.offset else None)


def _uncompiled() -> AbstractContextManager[Any]:
    """A compiled function must show its operations, and not have the recorder compiled in."""
    loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if loaded else nullcontext()


class Recording:
    """One run of a model. If it `reads_x`, x is an input of the program and not a constant."""

    def __init__(self, definition: Definition, alpha: Tensor, x: Tensor, reads_x: bool) -> None:
        recorder, own = Recorder(), (alpha.clone(), x.clone())
        recorder.watch(own[0], Kind.ALPHA)
        if reads_x:
            recorder.watch(own[1], Kind.X)
        self.obstacle: str | None = None
        values, self._steps = [], []
        functions = [definition.columns, definition.term][: 1 + bool(definition.offset)]
        for name, function in zip(("basis", "offset"), functions, strict=False):
            recorder.obstacle = None
            with _uncompiled(), recorder:
                values.append(function(*own))
            step = recorder.result(values[-1])
            if recorder.obstacle:
                self.obstacle = self.obstacle or f"`{name}` {recorder.obstacle}"
            self._steps.append(step)
        self.sample = Sample(alpha, x, values[0], values[1] if definition.offset else None)
        self._recorder, self._reads_x = recorder, reads_x

    def code(self, is_complex: bool, complex_coefficients: bool) -> Code:
        """Raises Unrecordable."""
        basis, offset = self._steps[0], self._steps[1] if len(self._steps) > 1 else None
        single = self.sample.alpha.dtype == torch.float32
        trace = Trace(
            tuple(self._recorder.steps), basis, offset, is_complex, complex_coefficients, single
        )
        with outside_transforms():
            return translate(trace, self._recorder.constants)

    def program(self, is_complex: bool, complex_coefficients: bool) -> Program | None:
        """None if there is an `obstacle`."""
        if self.obstacle:
            return None
        try:
            code = self.code(is_complex, complex_coefficients)
        except Unrecordable as obstacle:
            self.obstacle = f"the model {obstacle}"
            return None
        return Program(code, self._recorder.constants, self.sample.alpha.dtype, self._reads_x)


@lru_cache(maxsize=256)
def _pointwise_code(
    basis: Basis,
    k: int,
    local: tuple[bool, ...],
    own: tuple[int, ...],
    dtype: torch.dtype,
    *flags: bool,
) -> Code:
    with outside_transforms():
        alpha, x = (torch.ones(shape, dtype=dtype, device="cpu") for shape in ((k,), (3, *own)))
        return Recording(Definition(basis, None, k, None, local), alpha, x, True).code(*flags)


@lru_cache(maxsize=256)
def _built_in_code(points: int, *arguments: Any) -> Code:
    return _pointwise_code(*arguments).for_points(points)


def built_in_program(
    definition: Definition, alpha: Tensor, x: Tensor, is_complex: bool, complex_coefficients: bool
) -> Program:
    """A self-contained basis is the same function in every call, so it is recorded once."""
    form = definition.basis, alpha.shape[0], definition.local, x.shape[1:], alpha.dtype
    code = _built_in_code(x.shape[0], *form, is_complex, complex_coefficients)
    return Program(code, (), alpha.dtype, True)


def nearby(alpha: Tensor, envelope: Tensor | None) -> Tensor:
    """A point at which every parameter differs from alpha, if it can within the envelope."""
    values = alpha.tolist()
    others = [a + 0.02 * (1 + l % 7 / 9) * (abs(a) or 1) for l, a in enumerate(values)]
    for l, (lower, upper) in enumerate(() if envelope is None else envelope.tolist()):
        if others[l] > upper:
            others[l] = max(2 * values[l] - others[l], lower) if values[l] > lower else upper
    return moved(numpy.array(others, NUMPY_TYPES[alpha.dtype]), alpha.device)


def agree(found: NDArray[Any], expected: NDArray[Any]) -> bool:
    """Whether two matrices of columns differ by no more than rounding could explain.

    Where torch has no finite value, a program may have the limit.
    """
    limits = [numpy.finfo(X.dtype) for X in (found, expected) if X.dtype.kind in "fc"]
    tolerance = 4 * max((float(limit.eps) for limit in limits), default=0) ** 0.5
    with numpy.errstate(all="ignore"):
        errors, sizes = abs(found - 1.0 * expected), abs(expected)
        if (errors.max(0, initial=0) < tolerance * sizes.max(0, initial=0)).all():
            return True
        finite, least = numpy.isfinite(sizes), 16 * max((limit.tiny for limit in limits), default=0)
        return bool(
            ((errors <= least + tolerance * sizes.max(0, where=finite, initial=0)) | ~finite).all()
        )

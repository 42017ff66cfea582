"""Runs a model on one curve, to learn its shape and to record it."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..._base.torch_private import outside_transforms, uncompiled
from ..programs.assembly import Code
from ..programs.graph import Unrecordable
from ..programs.program import Program, Trace, translate
from ..programs.recording import Recorder
from ..programs.steps import Kind
from .builtin import Basis
from .definition import Definition


class Recording:
    """One run of a model. If it `reads_x`, x is an input of the program and not a constant.

    The functions get copies, to which they may write.
    """

    def __init__(self, definition: Definition, alpha: Tensor, x: Tensor, reads_x: bool) -> None:
        recorder, own = Recorder(), (alpha.clone(), x.clone())
        recorder.watch(own[0], Kind.ALPHA)
        if reads_x:
            recorder.watch(own[1], Kind.X)
        self.obstacle: str | None = None
        self.values: list[Tensor] = []  # the basis, and the offset if there is one
        self._steps: list[int] = []
        functions = [definition.columns, definition.term][: 1 + bool(definition.offset)]
        for name, function in zip(("basis", "offset"), functions, strict=False):
            recorder.obstacle = None
            # A compiled function must show its operations, and not have the recorder compiled in.
            with uncompiled(), recorder:
                self.values.append(function(*own))
            step = recorder.result(self.values[-1])
            if recorder.obstacle:
                self.obstacle = self.obstacle or f"`{name}` {recorder.obstacle}"
            self._steps.append(step)
        self._recorder, self._reads_x, self._dtype = recorder, reads_x, alpha.dtype
        self._arguments = definition, alpha, x

    def code(self, fixed: frozenset[int], is_complex: bool, complex_coefficients: bool) -> Code:
        """Raises Unrecordable."""
        basis, offset = self._steps[0], self._steps[1] if len(self._steps) > 1 else None
        single = self._dtype == torch.float32
        trace = Trace(
            tuple(self._recorder.steps),
            basis,
            offset,
            is_complex,
            complex_coefficients,
            single,
            fixed,
        )
        return translate(trace, self._recorder.constants)

    def program(self, fixed: frozenset[int], *flags: bool) -> Program | None:
        """For the arguments of `code`, or None if there is an `obstacle`."""
        if self.obstacle:
            return None
        try:
            code = self.code(fixed, *flags)
        except Unrecordable as obstacle:
            self.obstacle = f"the model {obstacle}"
            return None
        return Program(code, self._recorder.constants, self._dtype, self._reads_x)

    def is_complete(self, program: Program) -> bool:
        """Whether the constants of its program are the same for inputs that are NaN.

        A scripted function is not seen, so what it makes of alpha would pass for a constant.
        """
        definition, alpha, x = self._arguments
        try:
            x = x * torch.nan if self._reads_x else x
            other = Recording(definition, alpha * torch.nan, x, self._reads_x)._recorder
        except (RuntimeError, ValueError, torch.jit.Error):  # only hidden code can tell NaN apart
            return False
        return other.steps == self._recorder.steps and (
            program.values.tobytes()
            == Program(program.code, other.constants, self._dtype, self._reads_x).values.tobytes()
        )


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
        recording = Recording(Definition(basis, None, k, None, local), alpha, x, True)
        return recording.code(frozenset(), *flags)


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

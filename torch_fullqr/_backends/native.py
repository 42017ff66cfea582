"""Calls into the compiled CPU kernels, which take addresses, sizes and strides."""

import importlib
from collections.abc import Callable, Sequence
from itertools import pairwise
from math import prod
from typing import Any

import torch
from torch import Tensor

from .signatures import NOTHING, Kernel

extension: Any
try:
    extension, load_error = importlib.import_module("torch_fullqr._C"), None
except ImportError as error:
    extension, load_error = None, str(error)

# The order of both is that of csrc/cpu/runtime.h.
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
TEAMS = ("lanes", "columns")
# The bytes of a vector in each instruction set that this processor has, widest first.
INSTRUCTION_SETS: dict[str, int] = extension.instruction_sets if extension else {}
_FIELDS = 6  # of an Operand in csrc/call.h
_HUGE_PAGES_FROM = 4 << 20  # bytes: a buffer of twice the page size holds a whole page

Run = Callable[[Sequence[Any]], tuple[Tensor, ...]]


def _batch_stride(tensor: Tensor) -> int | None:
    """The stride of the flattened batch, or None if there is none."""
    axes = [axis for axis in zip(tensor.shape[:-2], tensor.stride(), strict=False) if axis[0] > 1]
    if any(outer[1] != inner[0] * inner[1] for outer, inner in pairwise(axes)):
        return None
    return axes[-1][1] if axes else 0


def _operand(tensor: Tensor | None) -> list[int]:
    if tensor is None or tensor.numel() == 0:
        return [0] * _FIELDS
    (m, n), (row_stride, column_stride) = tensor.shape[-2:], tensor.stride()[-2:]
    row_stride = row_stride if m > 1 else 1
    return [0, m, n, _batch_stride(tensor) or 0, row_stride, column_stride if n > 1 else 1]


class Call:
    """A kernel's operands, worked out once for arguments of given shapes and strides."""

    def __init__(self, kernel: Kernel, arguments: Sequence[Any]) -> None:
        inputs = [
            None if a is None else torch.empty_strided(a.shape, a.stride(), device="meta")
            for a in arguments
            if a is None or isinstance(a, Tensor)
        ]
        self.options = [float(a) for a in arguments[len(inputs) :] if not isinstance(a, str)]
        self.batch: int = arguments[0].shape[:-2].numel()
        outputs = kernel.allocate((*inputs, *arguments[len(inputs) :]))
        self._layouts = [None if X is None else (tuple(X.shape), X.stride()) for X in outputs]
        self._copied = [
            i for i, a in enumerate(inputs) if a is not None and _batch_stride(a) is None
        ]
        operands = [a.contiguous() if i in self._copied else a for i, a in enumerate(inputs)]  # type: ignore[union-attr]
        self._inputs = len(inputs)
        self.operands = [field for a in (*operands, *outputs) for field in _operand(a)]

    def tensors(self, arguments: Sequence[Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The inputs as the kernel reads them, and new outputs."""
        inputs = tuple(arguments[: self._inputs])
        if self._copied:
            inputs = tuple(a.contiguous() if i in self._copied else a for i, a in enumerate(inputs))
        new = inputs[0].new_empty_strided
        return inputs, tuple([layout and new(*layout) for layout in self._layouts])

    def with_addresses(self, tensors: Sequence[Tensor | None]) -> list[int]:
        """The fields of the operands, for the inputs and outputs of one run."""
        operands = self.operands.copy()
        operands[::_FIELDS] = [0 if a is None else a.data_ptr() for a in tensors]
        return operands


def prepare(
    kernel: Kernel, arguments: Sequence[Any], team: str, instruction_set: str, threads: int
) -> Run:
    """A function that runs the kernel on any arguments that are laid out as these."""
    call, first = Call(kernel, arguments), arguments[0]
    if call.batch == 0:
        return lambda arguments: call.tensors(arguments)[1]
    index = extension.kernels.index(kernel.name)
    where = (
        DTYPES.index(first.dtype),
        TEAMS.index(team),
        list(INSTRUCTION_SETS).index(instruction_set),
    )
    launch = extension.Launch(index, call.batch, call.operands, call.options, *where, threads).run
    sizes = [
        call.batch * prod(shape or NOTHING) * first.itemsize for shape in kernel.shapes(*arguments)
    ]
    large = [(i, size) for i, size in enumerate(sizes) if size >= _HUGE_PAGES_FROM]

    def run(arguments: Sequence[Any]) -> tuple[Tensor, ...]:
        inputs, outputs = call.tensors(arguments)
        for i, size in large:
            extension.advise_huge_pages(outputs[i].data_ptr(), size)
        launch(inputs + outputs)
        return outputs

    return run

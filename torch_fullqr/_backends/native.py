"""Calls into the compiled CPU kernels, which take addresses, sizes and strides."""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from .._base.torch_private import empty_strided_cpu, openmp_functions
from .signatures import Kernel

extension: Any
try:
    extension, load_error = importlib.import_module("torch_fullqr._C"), None
except ImportError as error:
    extension, load_error = None, str(error)

_pool = openmp_functions("GOMP_parallel", "omp_get_thread_num") if extension else None
if _pool:
    extension.use_pool(*_pool)
has_threads = bool(_pool)

# The order of both is that of csrc/cpu/runtime.h.
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
TEAMS = ("lanes", "columns")
# The bytes of a vector in each instruction set that this processor has, widest first.
INSTRUCTION_SETS: dict[str, int] = extension.instruction_sets if extension else {}
_FIELDS = 6  # of an Operand in csrc/call.h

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


def _layout(X: Tensor, lacking: tuple[int, ...], dtype: torch.dtype) -> tuple[Any, ...]:
    axes = [axis for axis in range(-X.ndim, 0) if axis not in lacking]
    return tuple(X.shape[axis] for axis in axes), tuple(X.stride(axis) for axis in axes), dtype


def _new(like: Tensor, shape: tuple[int, ...], strides: tuple[int, ...], dtype: Any) -> Tensor:
    return like.new_empty_strided(shape, strides, dtype=dtype)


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
        whole = [((), arguments[0].dtype)] * len(outputs)
        forms = zip(outputs, kernel.trimmed(*arguments) if kernel.trimmed else whole, strict=True)
        self.layouts = tuple(X if X is None else _layout(X, *form) for X, form in forms)
        self.copied = [
            i for i, a in enumerate(inputs) if a is not None and _batch_stride(a) is None
        ]
        operands = [a.contiguous() if i in self.copied else a for i, a in enumerate(inputs)]  # type: ignore[union-attr]
        self._inputs = len(inputs)
        self.operands = [field for a in (*operands, *outputs) for field in _operand(a)]

    def inputs(self, arguments: Sequence[Any]) -> tuple[Any, ...]:
        """As the kernel reads them."""
        given = enumerate(arguments[: self._inputs])
        return tuple(a.contiguous() if i in self.copied else a for i, a in given)

    def outputs(self, like: Tensor) -> tuple[Any, ...]:
        """New and uninitialized."""
        return tuple(layout and _new(like, *layout) for layout in self.layouts)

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
        return lambda arguments: call.outputs(arguments[0])
    index = extension.kernels.index(kernel.name)
    where = (
        DTYPES.index(first.dtype),
        TEAMS.index(team),
        list(INSTRUCTION_SETS).index(instruction_set),
    )
    launch = partial(
        extension.Launch, index, call.batch, call.operands, call.options, *where, threads
    )
    if type(first) not in (Tensor, torch.nn.Parameter):  # a subclass makes its own results
        return lambda a: launch(partial(_new, a[0]), call.layouts).run(call.inputs(a))
    run: Run = launch(empty_strided_cpu, call.layouts).run
    return (lambda arguments: run(call.inputs(arguments))) if call.copied else run

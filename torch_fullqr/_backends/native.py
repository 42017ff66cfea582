"""Calls into the native CPU kernels, which take addresses, sizes and strides."""

import importlib
import os
import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.torch_private import empty_strided_cpu, openmp_functions
from . import journal
from .kernel import DTYPES, TEAMS, Kernel, Operand, matrix_shape

extension: Any
try:
    extension, load_error = importlib.import_module("torch_fullqr._C"), None
except ImportError as error:
    extension, load_error = None, str(error)

_pool = openmp_functions(*extension.openmp_names) if extension else None
if _pool:
    extension.use_pool(_pool)
if extension:
    extension.check_signals_on(threading.main_thread().ident)
has_threads = bool(_pool)


class _Fork:
    """The child lacks the threads of torch's pool, for which GNU's OpenMP would wait forever."""

    had_threads = True

    @classmethod
    def before(cls) -> None:
        try:  # no OpenMP call tells whether the pool has started, so any other thread counts
            cls.had_threads = len(os.listdir("/proc/self/task")) > 1
        except OSError:
            cls.had_threads = True

    @classmethod
    def in_child(cls) -> None:
        if cls.had_threads:
            torch.set_num_threads(1)  # a team of one leaves the pool alone; this sets MKL's too
        if extension:  # the main thread is now the one that forked
            extension.check_signals_on(threading.get_ident())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_Fork.before, after_in_child=_Fork.in_child)

# The bytes of a vector in each instruction set that this processor has, widest first.
INSTRUCTION_SETS: dict[str, int] = extension.instruction_sets if extension else {}
_ADDRESSES = slice(Operand._fields.index("data"), None, len(Operand._fields))

Run = Callable[[Sequence[Any]], tuple[Tensor, ...]]


def _batch_stride(tensor: Tensor, batch_axes: int) -> int | None:
    """The stride of the flattened batch, or None if there is none."""
    pairs = zip(tensor.shape[:batch_axes], tensor.stride(), strict=False)
    axes = [axis for axis in pairs if axis[0] > 1]
    if any(outer[1] != inner[0] * inner[1] for outer, inner in pairwise(axes)):
        return None
    return axes[-1][1] if axes else 0


def _operand(tensor: Tensor | None, batch_axes: int) -> Operand:
    if tensor is None or tensor.numel() == 0:
        return Operand()
    m, n = matrix_shape(tensor.shape[batch_axes:])
    row_stride, column_stride = matrix_shape(tensor.stride()[batch_axes:])
    return Operand(
        rows=m,
        cols=n,
        batch_stride=_batch_stride(tensor, batch_axes) or 0,
        row_stride=row_stride if m > 1 else 1,
        col_stride=column_stride if n > 1 else 1,
    )


def _numbers(option: Any) -> list[float]:
    if isinstance(option, tuple):
        return [number for field in option for number in _numbers(field)]
    return [] if isinstance(option, str) else [float(option)]


def _new(like: Tensor, shape: tuple[int, ...], strides: tuple[int, ...], dtype: Any) -> Tensor:
    return like.new_empty_strided(shape, strides, dtype=dtype)


def _layouts(outputs: Sequence[Tensor | None]) -> tuple[Any, ...]:
    return tuple(X if X is None else (tuple(X.shape), X.stride(), X.dtype) for X in outputs)


class Call:
    """A kernel's operands, worked out once for arguments of given shapes and strides."""

    def __init__(self, kernel: Kernel, arguments: Sequence[Any]) -> None:
        given, options = arguments[: kernel.inputs], tuple(arguments[kernel.inputs :])
        dtype, axes = given[0].dtype, given[0].ndim - 2
        inputs: list[Any] = [
            a if a is None else torch.empty_strided(a.shape, a.stride(), dtype=dtype, device="meta")
            for a in given
        ]
        outputs = kernel.allocate((*inputs, *options))
        self.batch: int = given[0].shape[:-2].numel()
        self.options = _numbers(options)
        self.layouts = _layouts(outputs)
        self.copied = [
            i for i, a in enumerate(inputs) if a is not None and _batch_stride(a, axes) is None
        ]
        operands = [a.contiguous() if i in self.copied else a for i, a in enumerate(inputs)]
        self._inputs = len(inputs)
        self.operands = [field for a in (*operands, *outputs) for field in _operand(a, axes)]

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
        operands[_ADDRESSES] = [0 if a is None else a.data_ptr() for a in tensors]
        return operands


class Prepared:
    """A launch that reads its inputs where they lie. `launch` makes it for a call's results."""

    def __init__(self, launch: Callable[..., Any], call: Call, inputs: int) -> None:
        self._launch, self._call, self._inputs = launch, call, inputs
        self.run: Run = launch(call.operands, empty_strided_cpu, call.layouts).run

    def __call__(self, arguments: Sequence[Any]) -> tuple[Tensor, ...]:
        outputs = self.run(arguments)
        if journal.open_journals:
            journal.note(
                Launched(self, arguments[: self._inputs], outputs[: len(self._call.layouts)])
            )
        return outputs

    def into(self, views: Sequence[Tensor | None]) -> Run:
        """The same, with results that are laid out as these views of the usual ones.

        Further results may follow them, which the kernel does not write.
        """
        further = [0] * len(Operand._fields) * (len(views) - len(self._call.layouts))
        return self._launch(self._call.operands + further, empty_strided_cpu, _layouts(views)).run


class Launched(NamedTuple):
    """An event for the journal."""

    prepared: Prepared
    inputs: Sequence[Any]
    outputs: Sequence[Any]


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

    def launch(operands: list[int], *results: Any) -> Any:
        return extension.Launch(
            index, call.batch, operands, call.options, *where, threads, *results
        )

    if type(first) not in (Tensor, torch.nn.Parameter):  # a subclass makes its own results
        return lambda a: launch(call.operands, partial(_new, a[0]), call.layouts).run(
            call.inputs(a)
        )
    run = Prepared(launch, call, kernel.inputs)
    return (lambda arguments: run(call.inputs(arguments))) if call.copied else run

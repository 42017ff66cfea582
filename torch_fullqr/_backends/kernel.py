"""The signature of a kernel or an operator.

The first tensor is a batch of matrices. Every other tensor has the same batch shape, and is a
matrix, a vector or a number; a kernel sees the last two as a column and as 1 x 1. All have one
dtype, except for results that name another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.arguments import real_dtype

Shapes = tuple[Any, ...]  # None for a result that a call lacks
NOTHING = (0, 0)  # stands for such a result where there must be a tensor
_OWN_DTYPES = {"bool": torch.bool, "int64": torch.int64}  # by the kind of a result
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
TEAMS = ("lanes", "columns")


class Operand(NamedTuple):
    """A batch of matrices, as a kernel is told of it. Strides count elements."""

    data: int = 0  # the address
    rows: int = 0
    cols: int = 0
    batch_stride: int = 0
    row_stride: int = 0
    col_stride: int = 0


class Parameter(NamedTuple):
    kind: str
    name: str


def parameters(declared: str) -> list[Parameter]:
    """From "Tensor A, bool unit". A name that stands alone has no kind."""
    return [Parameter(*part.strip().rpartition(" ")[::2]) for part in declared.split(",")]


def matrix_shape(sizes: Sequence[int]) -> tuple[int, ...]:
    """The sizes after the batch, as a kernel sees them."""
    return (*sizes, 1, 1)[:2]


@dataclass(frozen=True, eq=False)
class Kernel:
    """Names what it takes and returns, for Python and for csrc/kernels/table.h."""

    name: str
    # As in an operator's schema, tensors first. A kernel that is no operator may also take the
    # named tuples and enums that the table lists. A `str` only shapes the results.
    arguments: str
    results: str  # names, each after "real" or the name of a torch dtype if it has its own
    shapes: Callable[..., Shapes]  # from the arguments, the sizes of each result after the batch
    # Results are column-major but for these. Autograd copies a gradient that is not laid out as its
    # leaf.
    row_major: tuple[str, ...] = ()
    # For a kernel that the portable path lacks: the CPU's teams that run it. Callers ask
    # `availability` first, and have another way otherwise.
    only: tuple[str, ...] = ()
    on_gpu: bool = True
    passes: int = 1  # over its operands, roughly
    # From the arguments, the entries that one problem works on, if its operands do not show that.
    footprint: Callable[..., int] | None = None
    # Whether on the CPU it returns True after its results, when it may have met cause to warn.
    has_alarm: bool = False

    @cached_property
    def inputs(self) -> int:
        """How many of the arguments are tensors, or None in the place of one."""
        return self.arguments.count("Tensor")

    @cached_property
    def outputs(self) -> list[Parameter]:
        return parameters(self.results)

    @cached_property
    def _names(self) -> list[str]:
        return [name for _, name in parameters(self.arguments)]

    def bind(self, **named: Any) -> tuple[Any, ...]:
        """The arguments in order, with None for the tensors that are left out."""
        tensors = [named.pop(name, None) for name in self._names[: self.inputs]]
        options = [named.pop(name) for name in self._names[self.inputs :]]
        assert not named, f"{self.name} does not take {list(named)}"
        return *tensors, *options

    def new(self, first: Tensor, result: Parameter, shape: tuple[int, ...]) -> Tensor:
        """One uninitialized result, for a call with this first tensor."""
        batch, real = first.shape[:-2], result.kind == "real"
        dtype = real_dtype(first.dtype) if real else _OWN_DTYPES.get(result.kind, first.dtype)
        if len(shape) < 2 or shape is NOTHING or result.name in self.row_major:
            return first.new_empty((*batch, *shape), dtype=dtype)
        return first.new_empty((*batch, *shape[::-1]), dtype=dtype).mT

    def named(self, arguments: Sequence[Any]) -> SimpleNamespace:
        """The arguments as attributes."""
        return SimpleNamespace(**dict(zip(self._names, arguments, strict=True)))

    def allocate(self, arguments: Sequence[Any]) -> tuple[Any, ...]:
        """Uninitialized results, with None for those that the call lacks."""
        first, pairs = arguments[0], zip(self.outputs, self.shapes(*arguments), strict=True)
        return tuple(None if s is None else self.new(first, result, s) for result, s in pairs)

    def conform(self, results: Sequence[Any], batch_axes: int = 0) -> tuple[Any, ...]:
        """Results of torch operations, laid out as `allocate` promises.

        `batch_axes` tells vectors from matrices, if there are both.
        """

        def dense(rows: Tensor) -> Tensor:
            if (
                not rows.numel()
                or not rows.is_contiguous()
                or rows.is_conj()
                or rows.storage_offset()
            ):
                return rows.new_empty(rows.shape).copy_(rows)
            return rows.view(-1).view(rows.shape)  # settles the strides of axes of size 1

        def laid_out(X: Tensor, name: str) -> Tensor:
            by_rows = name in self.row_major or X.ndim < batch_axes + 2
            return (dense(X) if by_rows else dense(X.mT).mT).detach()

        pairs = zip(results, self.outputs, strict=True)
        return tuple(X if X is None else laid_out(X, name) for X, (_, name) in pairs)

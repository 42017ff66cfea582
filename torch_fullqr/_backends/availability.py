"""Whether the native kernels are there, and whether they can take given tensors."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any, TypeGuard

import torch
from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.compiler import is_dynamo_compiling

from .._base import tuning
from .._base.arguments import KERNEL_DTYPES
from .._base.torch_private import beneath, forward_mode_active, is_plain, is_traced
from .._base.warning import warn
from . import native, portable
from .cuda import check as cuda_check
from .cuda import launch as cuda
from .kernel import matrix_shape


@dataclass
class Forced:
    """What tests and benchmarks have imposed, through `select.force`."""

    path: str | None = None
    instruction_set: str | None = None


forced = Forced()


def instruction_set() -> str | None:
    """The instruction set in use, or None without the extension."""
    return forced.instruction_set or next(iter(native.INSTRUCTION_SETS), None)


def uses_cpu_lapack(A: Tensor) -> bool:
    """Whether the processor's LAPACK factors A."""
    return A.is_cpu and (forced.path == "lapack" or not (forced.path or instruction_set()))


@cache
def warn_without_extension() -> None:
    """Say once that the native kernels are missing."""
    advice = (
        "To get them, install GCC or clang and Python's headers (on Debian, g++ and python3-dev), "
        "then reinstall the package with `pip install --force-reinstall --no-deps --no-cache-dir`."
    )
    warn(
        f"torch_fullqr's compiled kernels did not load ({native.load_error}), so it runs on "
        "torch operations, which give the same results more slowly. "
        + ("They do not build on Windows, except under WSL." if os.name == "nt" else advice)
    )


def is_ordinary(value: object, dimensions: int) -> TypeGuard[Tensor]:
    """Whether an operator takes it as it is. A subclass may give a call another meaning."""
    return (
        (type(value) is Tensor or type(value) is torch.nn.Parameter or is_traced(value))
        and value.dtype in KERNEL_DTYPES
        and value.layout is torch.strided
        and not value.is_nested
        and value.ndim >= dimensions
    )


def reaches_kernels(first: Tensor, *others: Tensor | None) -> bool:
    """Whether these are plain tensors, on a device that has kernels for the dtype of the first."""
    if not is_plain((first, *others)):
        return False
    return (first.is_cpu and _has_kernels()) or has_teams(first)


def reaches_cpu_kernels(*tensors: Tensor) -> bool:
    """Whether the CPU kernels will take them, under any `torch.func` transform that may apply."""
    if is_dynamo_compiling():
        return False
    return all(beneath(X) is not None and X.numel() for X in tensors) and _has_kernels()


def suits_a_team(batch: int, matrix: Sequence[int], *operands: Sequence[int]) -> bool:
    """Whether to give each matrix at most one block of a GPU."""
    is_long = batch >= tuning.LONG_BATCH
    most, longest = tuning.LONG_BATCH_TEAM_LIMITS if is_long else tuning.TEAM_LIMITS
    return prod(matrix) <= most and all(
        m * n <= 8 * most and max(m, n) <= longest for m, n in (matrix, *operands)
    )


def suits_lapack(A: Tensor, *others: Tensor) -> bool:
    """Whether LAPACK is done with A sooner than our kernel, and no derivative can follow."""
    if is_dynamo_compiling() or not is_plain((A, *others)) or forward_mode_active():
        return False
    # A checkpoint runs under `no_grad` and then again with a graph. At deficient rank rounding
    # decides Q, so both runs need the same kernel.
    may_return = not (is_grad_enabled() or is_inference_mode_enabled())
    if may_return or any(X.requires_grad for X in (A, *others)) or not A.is_cpu or A.ndim != 2:
        return False
    is_long = A.numel() > tuning.SMALL_CALL and A.stride(0) == 1
    return is_long and A.shape[1] <= tuning.LAPACK_COLUMNS


def is_large(first: Tensor, *others: Tensor | None) -> bool:
    """Whether they are on a GPU that has kernels, and too large for those."""
    if not cuda.serves(first.device):
        return False
    shapes = (matrix_shape(X.shape[first.ndim - 2 :]) for X in (first, *others) if X is not None)
    return not suits_a_team(first.shape[:-2].numel(), *shapes)


def is_built_for(X: Tensor) -> bool:
    """Whether its device has kernels. This launches nothing, so X may be fake."""
    return not forced.path if cuda.serves(X.device) else X.is_cpu and _has_kernels()


def can_launch(first: Tensor, *others: Tensor | None, large_too: bool = False) -> bool:
    """Whether a whole solver can run on these plain tensors as one kernel."""
    if any(X is not None and not X.numel() for X in (first, *others)) or not is_built_for(first):
        return False
    if not cuda.serves(first.device):
        return True
    return (large_too or not is_large(first, *others)) and has_teams(first)


def has_teams(X: Tensor) -> bool:
    """Whether it is on a GPU whose kernels have passed their check for its dtype."""
    return not forced.path and cuda.serves(X.device) and cuda_check.trusted(X.device, X.dtype)


def _has_kernels() -> bool:
    if forced.path in portable.PATHS:
        return False
    if native.extension is None:
        warn_without_extension()
    return native.extension is not None


def backend_info() -> dict[str, Any]:
    """Which kernels are built and in use.

    Returns:
        A dictionary. `"compiled"` says whether the CPU kernels loaded, and `"load_error"` why
        not. `"instruction_set"` is the one in use among the `"instruction_sets"` that this
        processor has. `"threads"` is how many a kernel may use: torch's own, or one if torch
        has no OpenMP runtime. `"cuda"` has the same first two entries for the CUDA kernels, and
        under `"devices"` the outcome of their self-check on each GPU used so far.
    """
    return {
        "compiled": native.extension is not None,
        "load_error": native.load_error,
        "instruction_set": instruction_set(),
        "instruction_sets": list(native.INSTRUCTION_SETS),
        "threads": 1 if native.extension and not native.has_threads else torch.get_num_threads(),
        "cuda": cuda_check.report(),
    }

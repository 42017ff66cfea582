"""The one place that decides which implementation runs a kernel."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._base.torch_private import beneath, is_plain, is_unwatched, no_autocast
from . import memory, native, portable
from .cuda import check as cuda_check
from .cuda import launch as cuda
from .decomposition import decompose
from .signatures import DECOMPOSE, GEQRF, NOTHING, QR, QR_PULLBACK, Kernel
from .steps import Steps

_MOST_PLANS = 4096
_plans: dict[tuple[Any, ...], native.Run] = {}


@dataclass
class Forced:
    """What tests and benchmarks have imposed."""

    path: str | None = None
    instruction_set: str | None = None


forced = Forced()


@contextmanager
def force(path: str | None = None, instruction_set: str | None = None) -> Iterator[None]:
    """Run every kernel, on every thread, on this path and with this instruction set."""
    before = forced.path, forced.instruction_set
    forced.path, forced.instruction_set = path, instruction_set
    _plans.clear()
    try:
        yield
    finally:
        forced.path, forced.instruction_set = before
        _plans.clear()


def instruction_set() -> str | None:
    """The instruction set in use, or None without the extension."""
    return forced.instruction_set or next(iter(native.INSTRUCTION_SETS), None)


def uses_cpu_lapack(A: Tensor) -> bool:
    """Whether the processor's LAPACK factors A."""
    return A.is_cpu and (forced.path == "lapack" or not (forced.path or instruction_set()))


@cache
def warn_without_extension() -> None:
    """Say once that the compiled kernels are missing."""
    warnings.warn(
        f"torch_fullqr's compiled kernels did not load ({native.load_error}), so it runs on "
        "torch operations, which give the same results more slowly. Reinstall the package with a "
        "C++ compiler at hand.",
        RuntimeWarning,
        stacklevel=2,
    )


def is_compiled(*tensors: Tensor | None) -> bool:
    """Whether the CPU kernels can take these tensors."""
    return is_plain(tensors) and _has_kernels()


def is_eager(*tensors: Tensor) -> bool:
    """Whether the CPU kernels will take them, under any `torch.func` transform that may apply."""
    if is_dynamo_compiling():
        return False
    return all(beneath(X) is not None and X.numel() for X in tensors) and _has_kernels()


def has_gpu_kernels(X: Tensor) -> bool:
    """Whether the CUDA kernels that look at values can take tensors like this one."""
    served = cuda.serves(X.device) and not forced.path and is_unwatched(X)
    return served and cuda_check.trusted(X.device, X.dtype)


def _has_kernels() -> bool:
    if forced.path in portable.PATHS:
        return False
    if native.extension is None:
        warn_without_extension()
    return native.extension is not None


@dataclass(frozen=True)
class Problem:
    """The size of a call."""

    batch: int
    rows: int  # of the first operand
    columns: int
    entries: int  # of all operands of one problem
    dtype: torch.dtype

    @property
    def work(self) -> int:
        """About the real multiply-adds of one problem."""
        return self.entries * min(self.rows, self.columns) * (4 if self.dtype.is_complex else 1)


def _torch_path(problem: Problem, device: torch.device) -> str:
    """`torch.geqrf` loops over the batch and the portable path over the reflectors."""
    few = problem.batch <= 8 * min(problem.rows, problem.columns)
    return "lapack" if device.type == "cpu" or (device.type == "cuda" and few) else "portable"


def _cpu_path(kernel: Kernel, problem: Problem, vector_bytes: int) -> str:
    lanes = vector_bytes // problem.dtype.to_real().itemsize
    # A kernel's workspace is about as large again as its operands.
    lane_bytes = 2 * problem.entries * problem.dtype.itemsize * lanes
    share = 0.5  # of the second cache
    if vector_bytes == 64 and problem.batch >= 4 * lanes:
        # Short columns fill such vectors badly, above all in a factorization's own sums.
        share = 1.5 if kernel.name in (QR.name, GEQRF.name) else 0.8
    fits = lane_bytes <= share * native.extension.cache_bytes(2)
    return "lanes" if fits and 2 * problem.batch >= lanes else "columns"


def _fits_a_block(matrix: Sequence[int], operands: Sequence[Sequence[int]]) -> bool:
    """Up to about 256 x 32, with its complete Q. Beyond, one block of a GPU is too few threads."""
    return prod(matrix) <= 256 * 32 and all(
        m * n <= 256**2 and max(m, n) <= 1024 for m, n in operands
    )


def _threads(problem: Problem, passes: int, available: int) -> int:
    """Waking a thread costs about as much as moving 4,096 entries or 64,000 multiply-adds."""
    cost = problem.batch * passes * (problem.entries * 16 + problem.work)
    return max(1, min(available, cost // 65536))


def _in_torch(kernel: Kernel, path: str) -> native.Run:
    implementation = portable.PATHS[path][kernel.name]
    if kernel is DECOMPOSE:  # each of its steps may still suit a compiled kernel
        implementation = partial(decompose, Steps(run))

    def in_torch(arguments: Sequence[Any]) -> tuple[Tensor, ...]:
        with no_autocast(), torch.no_grad():
            return kernel.conform(implementation(*arguments))

    return in_torch


def _plan(kernel: Kernel, arguments: Sequence[Any], threads: int) -> native.Run:
    first, shapes = arguments[0], [shape or NOTHING for shape in kernel.shapes(*arguments)]
    # A stored graph calls operators directly, and may be given other tensors than it was made for.
    kinds = {(a.dtype, a.device, a.shape[:-2]) for a in arguments if isinstance(a, Tensor)}
    if len(kinds) > 1:
        raise ValueError(
            f"{kernel.name}: dtypes, devices and batch shapes must agree; got {kinds}."
        )
    inputs = [a.shape[-2:] for a in arguments if isinstance(a, Tensor)]
    # The derivative of mode "r" factors again with Q. At deficient rank another path would give
    # another R.
    sized = QR.shapes(first, "reduced") if kernel is QR and arguments[1] == "r" else shapes
    entries = sum(m * n for m, n in (*inputs, *sized))
    entries = kernel.footprint(*arguments) if kernel.footprint else entries
    problem = Problem(first.shape[:-2].numel(), *first.shape[-2:], entries, first.dtype)  # type: ignore[call-arg]
    if first.is_cpu:
        size = problem.batch * sum(m * n for m, n in shapes) * first.itemsize
        memory.check_fits(kernel.name, (*first.shape[:-2], *max(shapes, key=prod)), size)
    vectors, threads = instruction_set(), _threads(problem, kernel.passes, threads)
    path = vectors and (forced.path or _cpu_path(kernel, problem, native.INSTRUCTION_SETS[vectors]))
    if kernel.only and vectors and path:
        path = path if path in kernel.only else kernel.only[0]
        return native.prepare(kernel, arguments, path, vectors, threads)
    # An absent operand is 0 x 0. Any other empty one leaves no work for a compiled kernel.
    if first.numel() == 0 or any((m == 0) != (n == 0) for m, n in inputs):
        return _in_torch(kernel, "portable")
    if forced.path in portable.PATHS:
        return _in_torch(kernel, forced.path)
    if cuda.serves(first.device):
        matrix = shapes[0] if kernel is QR_PULLBACK else inputs[0]
        if _fits_a_block(matrix, [*inputs, *shapes]):
            return cuda_check.prepare(kernel, arguments, _in_torch(kernel, "portable"))
    if not first.is_cpu:
        return _in_torch(kernel, _torch_path(problem, first.device))
    if not (vectors and path):
        warn_without_extension()
        return _in_torch(kernel, _torch_path(problem, first.device))
    return native.prepare(kernel, arguments, path, vectors, threads)


def run(kernel: Kernel, arguments: Sequence[Any]) -> tuple[Tensor, ...]:
    """Run a kernel on real tensors. The choice is made once for each layout of the arguments."""
    threads = torch.get_num_threads()
    key: tuple[Any, ...] = (kernel, threads, type(arguments[0]), *arguments[kernel.inputs :])
    for a in arguments[: kernel.inputs]:
        key += (None,) if a is None else (a.shape, a.stride(), a.dtype, a.device)
    plan = _plans.get(key)
    if plan is None:
        if len(_plans) >= _MOST_PLANS:
            _plans.clear()
        plan = _plans[key] = _plan(kernel, arguments, threads)
    return plan(arguments)

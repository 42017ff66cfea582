"""The one place that decides which implementation runs a kernel."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._base.precision import full_precision
from .._base.torch_private import beneath, is_plain
from .._base.warning import warn
from . import memory, native, portable
from .cuda import check as cuda_check
from .cuda import large, large_system
from .cuda import launch as cuda
from .decomposition import decompose
from .signatures import DECOMPOSE, GEQRF, NOTHING, PIVOTS, QR, QR_PULLBACK, Kernel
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
    advice = (
        "To get them, install GCC or clang and Python's headers (on Debian, g++ and python3-dev), "
        "then reinstall the package with `pip install --force-reinstall --no-deps --no-cache-dir`."
    )
    warn(
        f"torch_fullqr's compiled kernels did not load ({native.load_error}), so it runs on "
        "torch operations, which give the same results more slowly. "
        + ("They do not build on Windows, except under WSL." if os.name == "nt" else advice)
    )


def is_compiled(first: Tensor, *others: Tensor | None) -> bool:
    """Whether these are plain tensors, on a device that has kernels for the dtype of the first."""
    if not is_plain((first, *others)):
        return False
    return (first.is_cpu and _has_kernels()) or _has_teams(first)


def is_eager(*tensors: Tensor) -> bool:
    """Whether the CPU kernels will take them, under any `torch.func` transform that may apply."""
    if is_dynamo_compiling():
        return False
    return all(beneath(X) is not None and X.numel() for X in tensors) and _has_kernels()


def is_large(first: Tensor, *others: Tensor | None) -> bool:
    """Whether they are on a GPU that has kernels, and too large for those."""
    if not cuda.serves(first.device):
        return False
    shapes = (X.shape[-2:] for X in (first, *others) if X is not None)
    return not suits_a_team(first.shape[:-2].numel(), *shapes)


def takes_whole(*tensors: Tensor, large_too: bool = False) -> bool:
    """Whether a whole solver can run on them as one kernel, on the CPU or on a GPU."""
    if is_dynamo_compiling() or 0 in map(Tensor.numel, tensors):
        return False
    return is_compiled(*tensors) and (large_too or not is_large(*tensors))


def _has_teams(X: Tensor) -> bool:
    return not forced.path and cuda.serves(X.device) and cuda_check.trusted(X.device, X.dtype)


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


def suits_a_team(batch: int, matrix: Sequence[int], *operands: Sequence[int]) -> bool:
    """Whether to give each matrix at most one block of a GPU.

    Beyond about 256 x 32, with its complete Q, that is too few threads, unless a long batch keeps
    the other multiprocessors busy.
    """
    most, longest = (256 * 256, 4096) if batch >= 128 else (256 * 32, 1024)
    return prod(matrix) <= most and all(
        m * n <= 8 * most and max(m, n) <= longest for m, n in (matrix, *operands)
    )


def _threads(problem: Problem, passes: int, available: int) -> int:
    """Waking a thread costs about as much as moving 4,096 entries or 64,000 multiply-adds."""
    cost = problem.batch * passes * (problem.entries * 16 + problem.work)
    return max(1, min(available, cost // 65536))


def _unless(kernel: Kernel, arguments: Sequence[Any], done: Tensor) -> tuple[Tensor, ...]:
    """A launch with a block for each problem that is not `done`, whatever its size."""
    return cuda_check.prepare(kernel, arguments, None, done.contiguous())(arguments)


def _decompose(steps: Steps, A: Tensor, *others: Any) -> tuple[Tensor, ...]:
    if A.numel() and _has_teams(A) and large.fits(A):
        return large.decompose(Steps(run, _unless), A, *others)
    return decompose(steps, A, *others)


_IN_STEPS = portable.IN_STEPS | large_system.IN_STEPS | {DECOMPOSE.name: _decompose}


def _in_torch(kernel: Kernel, path: str) -> native.Run:
    if kernel.name in _IN_STEPS:
        implementation: portable.Implementation = partial(_IN_STEPS[kernel.name], Steps(run))
    else:
        implementation = portable.PATHS[path][kernel.name]

    def in_torch(arguments: Sequence[Any]) -> tuple[Tensor, ...]:
        with full_precision(), torch.no_grad():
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
    vectors = instruction_set()
    threads = _threads(problem, kernel.passes, threads) if native.has_threads else 1
    path = vectors and (forced.path or _cpu_path(kernel, problem, native.INSTRUCTION_SETS[vectors]))
    if kernel.only and cuda.serves(first.device):
        if kernel.name in large_system.IN_STEPS and is_large(*arguments[: kernel.inputs]):
            return _in_torch(kernel, "lapack")
        return cuda_check.prepare(kernel, arguments, None)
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
        # torch could pivot only by a loop of launches.
        always = kernel is PIVOTS and large.fits(first, as_it_is=True)
        if always or suits_a_team(problem.batch, matrix, *inputs, *shapes):
            return cuda_check.prepare(kernel, arguments, _in_torch(kernel, "portable"))
        return _in_torch(kernel, "lapack")
    if reason := cuda.why_absent(first.device):
        cuda_check.warn_without_kernels(reason)
    if first.is_cpu and not (vectors and path):
        warn_without_extension()
    if not (first.is_cpu and vectors and path):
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

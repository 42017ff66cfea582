"""The one place that decides which implementation runs a kernel."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import tuning
from .._base.precision import full_precision
from .._base.torch_private import is_profiling, profiled
from . import availability, journal, memory, native, portable
from .availability import forced, has_teams, instruction_set, is_large, warn_without_extension
from .cuda import check as cuda_check
from .cuda import large, large_solves
from .cuda import launch as cuda
from .decomposition import decompose
from .kernel import NOTHING, Kernel, matrix_shape
from .signatures import DECOMPOSE, GEQRF, PIVOTS, QR, QR_PULLBACK
from .steps import Steps, may_look

Planner = Callable[[Kernel, Sequence[Any]], native.Run]

_plans: dict[tuple[Any, ...], native.Run] = {}
_caches: list[dict[Any, Any]] = []


def new_cache() -> dict[Any, Any]:
    """For what follows from plans, and so must be forgotten with them."""
    _caches.append({})
    return _caches[-1]


def forget() -> None:
    """Drop every plan."""
    for cache in (_plans, *_caches):
        cache.clear()


@contextmanager
def force(path: str | None = None, instruction_set: str | None = None) -> Iterator[None]:
    """Run every kernel, on every thread, on this path and with this instruction set."""
    before = forced.path, forced.instruction_set
    forced.path, forced.instruction_set = path, instruction_set
    forget()
    try:
        yield
    finally:
        forced.path, forced.instruction_set = before
        forget()


@dataclass(frozen=True)
class Problem:
    """The size of a call."""

    batch: int
    rows: int  # of the first operand
    columns: int
    entries: int  # of all operands of one problem
    dtype: torch.dtype
    inputs: Sequence[Sequence[int]]  # the last two sizes of each that is present
    outputs: Sequence[Sequence[int]]

    @property
    def is_empty(self) -> bool:
        """An absent operand is 0 x 0. Any other empty one leaves no work for a native kernel."""
        sizes = self.batch, self.rows, self.columns
        return 0 in sizes or any((m == 0) != (n == 0) for m, n in self.inputs)

    @property
    def work(self) -> int:
        """About the real multiply-adds of one problem."""
        return self.entries * min(self.rows, self.columns) * (4 if self.dtype.is_complex else 1)


def _problem(kernel: Kernel, arguments: Sequence[Any]) -> Problem:
    """Raises if the tensors disagree, or if the results cannot fit in memory."""
    first, axes = arguments[0], arguments[0].ndim - 2
    outputs = [NOTHING if s is None else matrix_shape(s) for s in kernel.shapes(*arguments)]
    tensors = [a for a in arguments if isinstance(a, Tensor)]
    # A stored graph calls operators directly, and may be given other tensors than it was made for.
    kinds = {(a.dtype, a.device, a.shape[: max(axes, a.ndim - 2)]) for a in tensors}
    if len(kinds) > 1:
        raise ValueError(
            f"{kernel.name}: dtypes, devices and batch shapes must agree; got {kinds}."
        )
    batch, inputs = first.shape[:-2], [matrix_shape(a.shape[axes:]) for a in tensors]
    if first.is_cpu:
        size = batch.numel() * sum(m * n for m, n in outputs) * first.itemsize
        memory.check_fits(kernel.name, (*batch, *max(outputs, key=prod)), size)
    # The derivative of mode "r" factors again with Q. At deficient rank another path would give
    # another R.
    sized = QR.shapes(first, "reduced") if kernel is QR and arguments[1] == "r" else outputs
    entries = sum(m * n for m, n in (*inputs, *sized))
    entries = kernel.footprint(*arguments) if kernel.footprint else entries
    rows, columns = inputs[0]
    return Problem(batch.numel(), rows, columns, entries, first.dtype, inputs, outputs)


def _torch_path(problem: Problem, device: torch.device) -> str:
    """`torch.geqrf` loops over the batch and the portable path over the reflectors."""
    few = problem.batch <= tuning.MATRICES_PER_REFLECTOR * min(problem.rows, problem.columns)
    return "lapack" if device.type == "cpu" or (device.type == "cuda" and few) else "portable"


def _unless(kernel: Kernel, arguments: Sequence[Any], done: Tensor) -> tuple[Tensor, ...]:
    """A launch with a block for each problem that is not `done`, whatever its size."""
    return cuda_check.prepare(kernel, arguments, None, done.contiguous())(arguments)


def decomposition(A: Tensor, *others: Any) -> tuple[Tensor, ...]:
    """As `run(DECOMPOSE, ...)`, but in any layout, which spares a GPU the copies."""
    return _decompose(Steps(run), A, *others) if is_large(A) else run(DECOMPOSE, (A, *others))


def _decompose(steps: Steps, A: Tensor, *others: Any) -> tuple[Tensor, ...]:
    if A.numel() and has_teams(A) and large.fits(A):
        return large.decompose(Steps(run, _unless), A, *others)
    return decompose(steps, A, *others)


_IN_STEPS = portable.IN_STEPS | large_solves.IN_STEPS | {DECOMPOSE.name: _decompose}


def _in_torch(kernel: Kernel, path: str) -> native.Run:
    if kernel.name in _IN_STEPS:
        implementation: portable.Implementation = partial(_IN_STEPS[kernel.name], Steps(run))
    else:
        implementation = portable.PATHS[path][kernel.name]

    def in_torch(arguments: Sequence[Any]) -> tuple[Any, ...]:
        with full_precision(), torch.no_grad():
            results = kernel.conform(implementation(*arguments))
        return (*results, True) if kernel.has_alarm and may_look(arguments[0]) else results

    return in_torch


def _cpu_path(kernel: Kernel, problem: Problem, vector_bytes: int) -> str:
    lanes = vector_bytes // problem.dtype.to_real().itemsize
    # A kernel's workspace is about as large again as its operands.
    lane_bytes = 2 * problem.entries * problem.dtype.itemsize * lanes
    share = tuning.LANES_CACHE_SHARE
    if vector_bytes == 64 and problem.batch >= 4 * lanes:
        factors = kernel.name in (QR.name, GEQRF.name)
        share = tuning.WIDE_FACTOR_LANES_SHARE if factors else tuning.WIDE_LANES_SHARE
    fits = lane_bytes <= share * native.extension.cache_bytes(2)
    return "lanes" if fits and 2 * problem.batch >= lanes else "columns"


def _threads(problem: Problem, passes: int, available: int) -> int:
    """How many repay their cost. If they outnumber the problems, all of them share each problem."""
    work = problem.batch * passes * (problem.entries * tuning.ENTRY_WORK + problem.work)
    # Complex entries have twice the arithmetic for their bytes.
    weight = problem.entries * problem.dtype.itemsize * (2 if problem.dtype.is_complex else 1)
    sharing = min(available, weight // tuning.SHARED_BYTES)
    # Two that share may do no more than one that works alone.
    useful = sharing if sharing >= 2 * problem.batch else problem.batch
    return max(1, min(available, work // tuning.WAKING_WORK, useful))


def _on_cpu(
    kernel: Kernel, arguments: Sequence[Any], problem: Problem, vectors: str, threads: int
) -> native.Run:
    path = forced.path or _cpu_path(kernel, problem, native.INSTRUCTION_SETS[vectors])
    if kernel.only and path not in kernel.only:
        path = kernel.only[0]
    threads = _threads(problem, kernel.passes, threads) if native.has_threads else 1
    return native.prepare(kernel, arguments, path, vectors, threads)


def _on_gpu(kernel: Kernel, arguments: Sequence[Any], problem: Problem) -> native.Run:
    if kernel.only:
        if kernel.name in large_solves.IN_STEPS and is_large(*arguments[: kernel.inputs]):
            return _in_torch(kernel, "lapack")
        return cuda_check.prepare(kernel, arguments, None)
    matrix = problem.outputs[0] if kernel is QR_PULLBACK else problem.inputs[0]
    # torch could pivot only by a loop of launches.
    always = kernel is PIVOTS and large.fits(arguments[0], as_it_is=True)
    shapes = *problem.inputs, *problem.outputs
    if always or availability.suits_a_team(problem.batch, matrix, *shapes):
        return cuda_check.prepare(kernel, arguments, _in_torch(kernel, "portable"))
    return _in_torch(kernel, "lapack")


def plan(kernel: Kernel, arguments: Sequence[Any]) -> native.Run:
    """A function that runs the kernel on any arguments that are laid out as these."""
    first, problem = arguments[0], _problem(kernel, arguments)
    if not kernel.only:
        if problem.is_empty:
            return _in_torch(kernel, "portable")
        if forced.path in portable.PATHS:
            return _in_torch(kernel, forced.path)
    if cuda.serves(first.device):
        return _on_gpu(kernel, arguments, problem)
    if reason := cuda.why_absent(first.device):
        cuda_check.warn_without_kernels(reason)
    if first.is_cpu:
        if vectors := instruction_set():
            return _on_cpu(kernel, arguments, problem, vectors, torch.get_num_threads())
        warn_without_extension()
    return _in_torch(kernel, _torch_path(problem, first.device))


def run(kernel: Kernel, arguments: Sequence[Any], plan: Planner = plan) -> tuple[Any, ...]:
    """Run a kernel on plain tensors. It is planned once for each layout of the arguments."""
    # Asking for the threads also gives a new Python thread torch's size of team.
    key: tuple[Any, ...] = (
        *(kernel, torch.get_num_threads(), type(arguments[0])),
        *arguments[kernel.inputs :],
    )
    for a in arguments[: kernel.inputs]:
        key += (None,) if a is None else (a.shape, a.stride(), a.dtype, a.device)
    planned = _plans.get(key)
    if planned is None:
        if len(_plans) >= tuning.MOST_PLANS:
            _plans.clear()
        planned = _plans[key] = plan(kernel, arguments)
    if not is_profiling():
        return planned(arguments)
    with profiled(f"torch_fullqr::{kernel.name}"):
        return planned(arguments)


class Looked(NamedTuple):
    """An event for the journal."""

    flags: Tensor
    all_set: bool


def is_done(done: Tensor) -> bool:
    """Whether all of these flags on the CPU are set."""
    if (count := done.numel()) == 1:
        found = bool(done.item())
    else:
        found = all(done.flatten().tolist()) if count <= tuning.FEW_NUMBERS else bool(done.all())
    if journal.open_journals:
        journal.note(Looked(done, found))
    return found


def finish(
    results: Sequence[Any], done: Tensor, rest: Callable[..., Sequence[Any]], *arguments: Any
) -> Sequence[Any]:
    """Overwrite a kernel's results with those of `rest`, for the problems that are not `done`.

    `done` is a 1 x 1 matrix on the CPU for each problem, and `rest` gets the arguments of those
    problems alone. A result that is None counts as zero.
    """
    if is_done(done):
        return results
    chosen = (done[..., 0, 0] == 0).nonzero(as_tuple=True) if done.any() else (...,)
    found = rest(*(X[chosen] if isinstance(X, Tensor) else X for X in arguments))

    def joined(X: Any, Y: Any) -> Any:
        if X is None and Y is not None:
            X = Y.new_zeros((*done.shape[:-2], *Y.shape[1:])) if done.any() else Y
        if X is not None and X.numel():
            X[chosen] = 0 if Y is None else Y
        return X

    return [joined(X, Y) for X, Y in zip(results, found, strict=True)]

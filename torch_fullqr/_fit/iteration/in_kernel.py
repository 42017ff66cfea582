"""Whole fits in one kernel."""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.fit_signatures import MINIMIZE, Box, Ends, Method, Stepping
from ..._base.tolerances import rank_tolerance
from ..._base.tuning import (
    BLOCK_FITS_PER_THREAD,
    GPU_BLOCK_ENTRIES,
    GPU_FITS,
    LARGE_BATCH,
    PIECE_ENTRIES,
    USUAL_STEPS,
)
from ..linear.linearize import JACOBIANS
from ..linear.losses import LOSSES
from ..problem.problem import Curves, Problem
from .options import Options
from .solution import Report, Solution, empty_solution
from .status import FitStatus


@lru_cache(maxsize=256)
def _method(jacobian: str, dtype: torch.dtype, size: int, loss: str, scale: float) -> Method:
    return Method(JACOBIANS[jacobian], rank_tolerance(dtype, size), LOSSES[loss], scale)


def minimize(
    problem: Problem, curves: Curves, box: Tensor, options: Options, with_linearization: bool
) -> Solution:
    """One launch, for these data of the problem."""
    model, loss, B = problem.model, problem.loss, box.shape[0]
    assert model.program
    x = model.program.read_x(curves.x, 2 * model.per_curve_x)
    x = x if x is None or model.per_curve_x else x.expand(B, 1, -1)
    limits = None if curves.limits is None else curves.limits.flatten(2)
    arguments = (
        curves.y,
        curves.weights,
        x,
        limits,
        curves.coefficients,
        box,
        *model.program.tables(box),
        model.program.code.sizes,
        _method(options.jacobian, box.dtype, max(model.m, model.n), loss.name, loss.scale),
        Stepping(options.damped, options.tolerance),
        options.max_iterations,
        options.patient,
        with_linearization,
    )
    alpha, c, residual, packed, L = select.run(MINIMIZE, arguments)
    if packed.is_cpu:  # each torch operation would cost a twentieth of a single fit
        ends = Ends(*packed.numpy().T)
        status = torch.from_numpy(ends.status.astype("int64"))
        iterations = torch.from_numpy(ends.iterations.astype("int64"))
        size = torch.from_numpy(ends.size)
    else:
        ends = Ends(*packed.unbind(-1))
        status, iterations, size = ends.status.long(), ends.iterations.long(), ends.size
    return Solution(alpha, c, residual, size, status, iterations, None if L is None else L.mT)


def at_parameters(problem: Problem, curves: Curves, alpha: Tensor, options: Options) -> Solution:
    """Each curve on its own with alpha held, so that the curves of one fit share the threads."""
    (B, s, _), per_curve_x = curves.y.shape, problem.model.per_curve_x
    x, *others = (
        X if X is None else X.flatten(0, 1).unsqueeze(1)
        for X in (curves.x if per_curve_x else None, *curves[1:])
    )
    box = alpha[:, None, :, None].expand(B, s, -1, len(Box._fields)).flatten(0, 1)
    apart = Curves(curves.x if x is None else x, *others)  # type: ignore[arg-type]
    found = minimize(problem, apart, box, replace(options, max_iterations=0), True)
    return Solution(*(X.unflatten(0, (B, s)) for X in found))  # type: ignore[union-attr]


def _solve_block(problem: Problem, options: Options, with_linearization: bool) -> Solution:
    def again(chosen: Tensor, options: Options) -> None:
        if len(fits := chosen.nonzero()[:, 0]):
            data, box = problem.take(fits), problem.box[fits]
            solution.put(fits, minimize(problem, data, box, options, with_linearization))

    has_lanes = problem.box.shape[0] >= LARGE_BATCH and problem.box.is_cpu
    is_brief = has_lanes and options.max_iterations > USUAL_STEPS
    first = replace(options, max_iterations=USUAL_STEPS) if is_brief else options
    solution = minimize(problem, problem.take(), problem.box, first, with_linearization)
    if is_brief:
        again(solution.iterations == USUAL_STEPS, options)
    if problem.loss.name != "linear":  # coefficients that lag can make a good step look bad
        again(solution.status == FitStatus.STALLED, replace(options, patient=True))
    return solution


def solve_in_kernel(
    problem: Problem, options: Options, report: Report, with_linearization: bool
) -> Solution:
    """Blocks bound the size of converted data, and are the steps in which progress is reported."""
    F, s, _ = problem.y.shape
    if problem.box.is_cpu:
        block = max(
            PIECE_ENTRIES // (4 * s * problem.model.m),
            BLOCK_FITS_PER_THREAD * torch.get_num_threads(),
        )
    else:
        block = max(GPU_BLOCK_ENTRIES // (s * problem.model.m), GPU_FITS)
    if 0 < F <= block:
        solution = _solve_block(problem, options, with_linearization)
        report(F)
        return solution
    solution = empty_solution(problem, with_linearization)
    for first in range(0, F, block):
        fits = slice(first, first + block)
        solution.put(fits, _solve_block(problem.some(fits), options, with_linearization))
        report(min(block, F - first))
    return solution

"""Fits whose curves share only some parameters.

The others are eliminated as the coefficients are: for given shared ones each curve is a fit of its
own, and its linearization is projected onto what its own parameters cannot do. So time and memory
are linear in the number of curves.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._backends.fit_signatures import START, Box
from ..linear.linearize import linearization, merge
from ..linear.projection import Projection
from ..problem.problem import Problem
from .options import Options
from .solution import Report, Solution, ignore
from .status import RUNNING, FitStatus
from .step import Subproblem
from .stepwise import iterate, merged_over_processes

Solve = Callable[[Problem, Options, Report, bool], Solution]


def _eliminated(problem: Problem, solution: Solution, shared: Tensor) -> Tensor:
    """Each curve's linearization in the shared parameters alone."""
    L, box = solution.L, Box(*problem.box.unbind(-1))
    assert L is not None
    J = L[:, :-2, :-1]
    inside = (solution.alpha > box.lower) & (solution.alpha < box.upper)
    free = Subproblem(L, J.abs().sum(-2), inside).free
    kept = torch.nn.functional.pad(shared, (0, 1), value=True)
    rows = Projection(J, free).split(L[:, :-2, kept])[1]
    size = L[:, -2, -1].where(solution.status != FitStatus.BAD_START, torch.nan)
    return linearization(rows, size, L[:, -1, kept])


def solve_tied(problem: Problem, options: Options, report: Report, solve: Solve) -> Solution:
    """`solve` takes separate fits."""
    ties = problem.ties
    assert ties
    apart, shared = replace(problem, ties=None, split_curves=None), ties.mask
    curves = ties.grouped(torch.arange(len(problem.box), device=shared.device))
    best = ties.grouped(problem.box[..., START]).clone()
    c = best.new_full((*curves.shape, 1, problem.model.n), torch.nan)
    c = c if problem.coefficients is None else ties.grouped(problem.coefficients).clone()
    apart = replace(apart, coefficients=None if problem.loss.name == "linear" else c.flatten(0, 1))
    latest = best, c

    def at(fits: Tensor, alpha: Tensor) -> Tensor:
        nonlocal latest
        start = best[fits]
        start[..., shared] = alpha.unsqueeze(1)
        some = apart if len(fits) == len(best) else apart.some(curves[fits].flatten())
        some = some.started(start.flatten(0, 1), shared)
        found = solve(some, options, ignore, True)
        latest = ties.grouped(found.alpha), ties.grouped(found.coefficients)
        return merged_over_processes(problem, merge(ties.grouped(_eliminated(some, found, shared))))

    status, iterations = curves.new_empty(2, len(best))
    box = ties.grouped(problem.box)[:, 0, shared]
    for iteration, fits, state in iterate(box, at, options, problem.ranks):
        for whole, values in zip((best, c), latest, strict=True):
            whole[fits[state.accepted]] = values[state.accepted]
        status[fits], iterations[fits] = state.status, iteration
        report(ties.curves * int((state.status != RUNNING).sum()))

    solution = solve(apart.started(best.flatten(0, 1), shared), options, ignore, False)
    worst = ties.grouped(solution.status).amax(1)
    worst = problem.split_curves.gather(worst).amax(0) if problem.split_curves else worst
    return solution._replace(
        size=problem.total_norm(solution.size),
        status=ties.repeated(status.where(status != FitStatus.CONVERGED, worst)),
        iterations=ties.repeated(iterations),
    )

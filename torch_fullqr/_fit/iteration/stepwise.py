"""Fits whose steps are taken from Python, many curves at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._base.tuning import PIECE_ENTRIES
from ..linear.linearize import coefficients, linearize, merge
from ..linear.reweighting import reweighted, size_of
from ..linear.system import System, norm
from ..models.model import Derivatives
from ..problem.problem import Curves, Problem
from . import in_kernel
from .advance import State, advance, start
from .options import Options
from .solution import Report, Solution, empty_solution
from .status import RUNNING, FitStatus

if TYPE_CHECKING:
    from ..._distributed.ranks import Ranks


def iterate(
    box: Tensor, at: Callable[[Tensor, Tensor], Tensor], options: Options, ranks: "Ranks | None"
) -> Iterator[tuple[int, Tensor, State]]:
    """Each iteration, with the fits that took part and their state. A fit drops out when it ends.

    `at(fits, alpha)` is their linearization.
    """
    fits, state = torch.arange(len(box), device=box.device), start(box)
    for iteration in range(options.max_iterations + 1):
        if not len(fits):
            return
        state = advance(state, at(fits, state.trial), iteration, options)
        if ranks:
            k, decided = box.shape[1], torch.stack([state.status, state.accepted], -1).to(box)
            first = ranks.from_first(torch.cat([state.alpha, state.trial, decided], -1))
            alpha, trial, status, accepted = first.split([k, k, 1, 1], -1)
            state = state._replace(
                alpha=alpha, trial=trial, status=status[:, 0].long(), accepted=accepted[:, 0] > 0
            )
        yield iteration, fits, state
        if len(running := (state.status == RUNNING).nonzero()[:, 0]) < len(fits):
            fits, state = fits[running], State(*(field[running] for field in state))


def merged_over_processes(problem: Problem, L: Tensor) -> Tensor:
    """With the curves that other processes hold."""
    return merge(problem.split_curves.gather(L).transpose(0, 1)) if problem.split_curves else L


def solve_stepwise(
    problem: Problem, options: Options, report: Report, with_linearization: bool
) -> Solution:
    """The steps take only the derivatives seen so far. If the end shows more, start again."""
    (F, k, _), solution = problem.box.shape, empty_solution(problem, with_linearization)
    # A block's state is small, and its slow fits share their last iterations.
    block = max(PIECE_ENTRIES // (4 * (k + 4) ** 2), 1)
    if problem.loss.name != "linear":  # each step starts from the best coefficients so far
        solution.coefficients[:] = (
            torch.nan if problem.coefficients is None else problem.coefficients
        )
        problem = replace(problem, coefficients=solution.coefficients)
    while True:
        for first in range(0, F, block):
            _solve_block(
                problem, first, problem.box[first : first + block], options, solution, report
            )
        assumed = problem.model.dependences
        _fill_in(problem, options, solution)
        grown = solution.status.new_tensor(int(problem.model.dependences != assumed))
        if not (problem.ranks.total(grown) if problem.ranks else grown):
            return solution
        report(-F)


def _solve_block(
    problem: Problem, first: int, box: Tensor, options: Options, solution: Solution, report: Report
) -> None:
    latest = torch.empty_like(solution.coefficients[first : first + len(box)])

    def at(fits: Tensor, alpha: Tensor) -> Tensor:
        found = []
        for some, along_curves in problem.pieces(len(fits)):
            parts = []
            for curves in along_curves:
                data = problem.take(first + fits[some], curves)
                L, latest[fits[some], curves] = _linearize(problem, data, alpha[some], options)
                parts.append(merge(L))
            found.append(merge(torch.stack(parts, 1)))
        return merged_over_processes(problem, torch.cat(found))

    for iteration, fits, state in iterate(box, at, options, problem.ranks):
        if problem.coefficients is not None:
            problem.coefficients[first + fits[state.accepted]] = latest[fits[state.accepted]]
        if len(ended := (state.status != RUNNING).nonzero()[:, 0]):
            places = first + fits[ended]
            solution.alpha[places], solution.status[places] = (
                state.alpha[ended],
                state.status[ended],
            )
            solution.iterations[places] = iteration
            if solution.L is not None:
                solution.L[places] = state.L[ended]
            report(len(ended))


def _suits_kernel(problem: Problem, curves: Curves) -> bool:
    return curves.y.numel() > 0 and not problem.obstacle


def _quadratic(
    problem: Problem, curves: Curves, alpha: Tensor, options: Options, derivatives: Derivatives
) -> tuple[System, System, Tensor | None]:
    """The model; the problem of all processes that gives its coefficients; and whether it does."""
    system = problem.system(alpha, curves, derivatives)
    if problem.loss.name == "linear":
        return system, problem.joined(system), None

    def solve(linear: System) -> Tensor:
        return coefficients(problem.joined(linear.without_derivatives()))

    linear, settled = reweighted(
        system, problem.loss, curves.coefficients, solve, problem.over_points, options.tolerance
    )
    return system, problem.joined(linear), settled


def _size(
    problem: Problem, system: System, c: Tensor, settled: Tensor | None, exact: bool
) -> Tensor:
    size = size_of(
        problem.loss, system.y, system.fitted(c), system.weights, problem.over_points, exact
    )
    return size if settled is None else size.where(settled | size.isnan(), torch.inf)


def _linearize(
    problem: Problem, curves: Curves, alpha: Tensor, options: Options
) -> tuple[Tensor, Tensor]:
    """L and the coefficients of each curve."""
    if _suits_kernel(problem, curves):
        found = in_kernel.at_parameters(problem, curves, alpha, options)
        assert found.L is not None
        return found.L, found.coefficients.squeeze(2)
    system, linear, settled = _quadratic(problem, curves, alpha, options, "seen")
    L, c = linearize(linear, alpha, options.jacobian)
    if settled is not None:
        L[..., -2, -1] = _size(problem, system, c, settled, False)
    return L, c


def _fill_in(problem: Problem, options: Options, solution: Solution) -> None:
    """The coefficients, the residual and the size at the final alpha."""
    for fits, along_curves in problem.pieces(len(solution.alpha)):
        sizes = []
        for curves in along_curves:
            data, alpha, here = problem.take(fits, curves), solution.alpha[fits], (fits, curves)
            if _suits_kernel(problem, data):
                _, c, residual, size = in_kernel.at_parameters(problem, data, alpha, options)[:4]
                c, residual = c.squeeze(2), residual.squeeze(2)
            else:
                problem.model.review(alpha, data.x)
                system, linear, settled = _quadratic(problem, data, alpha, options, "all")
                c = coefficients(linear)
                residual, size = system.residual(c), _size(problem, system, c, settled, True)
            solution.coefficients[here], solution.residual[here] = c, residual
            sizes.append(size)
        solution.size[fits] = norm(torch.cat(sizes, 1), 1)
    solution.size[:] = problem.total_norm(solution.size)
    in_doubt = (solution.status == FitStatus.CONVERGED) & ~solution.size.isfinite()
    solution.status.masked_fill_(in_doubt, FitStatus.STALLED)

"""Iterates every fit to its end, a block at a time."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from . import kernels
from .advance import State, start
from .builtin import Expansion
from .linearize import merge
from .options import Options
from .problem import Problem
from .status import RUNNING, FitStatus
from .system import PIECE_ENTRIES, weigh

Report = Callable[[int], object]  # takes how many more fits have ended


class Solution(NamedTuple):
    """Where the fits ended."""

    alpha: Tensor  # (F, k)
    coefficients: Tensor  # (F, s, n)
    residual: Tensor  # (F, s, m)
    status: Tensor  # (F,)
    iterations: Tensor  # (F,)


def solve(problem: Problem, options: Options, progress: bool | None) -> Solution:
    """Run all the fits. Nothing here is differentiated."""
    model, (F, s, _), empty = problem.model, problem.y.shape, problem.start.new_empty
    solution = Solution(
        problem.start.clone(memory_format=torch.contiguous_format),
        *(empty(F, s, model.n), empty(F, s, model.m)),
        *(empty(F, dtype=torch.int64), empty(F, dtype=torch.int64)),
    )
    plain = s == 1 and problem.nonnegative is None and problem.ranks is None
    tensors = problem.x, problem.y, problem.weights, problem.start, problem.lower, problem.upper
    with _progress_bar(F, progress) as report:
        if plain and model.expansion and kernels.available(*tensors):
            _solve_compiled(problem, model.expansion, options, solution, report)
        else:
            _solve_in_steps(problem, options, solution, report)
    return solution


@contextmanager
def _progress_bar(total: int, wanted: bool | None) -> Iterator[Report]:
    if wanted or (wanted is None and total > 1 and sys.stderr is not None and sys.stderr.isatty()):
        from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]

        with tqdm(total=total, unit="fit", delay=0 if wanted else 2) as bar:
            yield bar.update
    else:
        yield lambda count: None


def _solve_compiled(
    problem: Problem, basis: Expansion, options: Options, solution: Solution, report: Report
) -> None:
    """Blocks bound the size of converted data, and let Python see an interrupt."""
    block = max(PIECE_ENTRIES // (4 * problem.model.m), 8 * torch.get_num_threads())
    alpha, c, residual, status, iterations = solution
    for first in range(0, len(alpha), block):
        fits = slice(first, first + block)
        x, y, weights = problem.take(fits)
        x = x[:, 0] if problem.model.per_curve_x else x.expand(len(y), -1)
        data = x, y[:, 0], None if weights is None else weights[:, 0]
        outputs = alpha[fits], c[fits, 0], residual[fits, 0], status[fits], iterations[fits]
        kernels.minimize(basis, data, (problem.lower[fits], problem.upper[fits]), outputs, options)
        report(len(y))


def _solve_in_steps(problem: Problem, options: Options, solution: Solution, report: Report) -> None:
    """The steps take only the derivatives seen so far. If the end shows more, start again."""
    F, k = problem.start.shape
    # A block's state is small, and its slow fits share their last iterations.
    block = max(PIECE_ENTRIES // (4 * (k + 4) ** 2), 1)
    while True:
        for first in range(0, F, block):
            fits = torch.arange(first, min(first + block, F), device=problem.y.device)
            _iterate(problem, fits, options, solution, report)
        assumed = problem.model.dependences
        _fill_in(problem, solution)
        if not problem.total(solution.status.new_tensor(problem.model.dependences - assumed)):
            return
        report(-F)


def _iterate(
    problem: Problem, fits: Tensor, options: Options, solution: Solution, report: Report
) -> None:
    """Step these fits together. Each drops out when it ends."""
    state = start(problem.start[fits], problem.lower[fits], problem.upper[fits])
    for iteration in range(options.max_iterations + 1):
        L = _linearize(problem, fits, state.trial, options.jacobian)
        state = kernels.advance(state, L, iteration, options)
        if ranks := problem.ranks:
            state = ranks.follow_first(state)
        ended = (state.status != RUNNING).nonzero()[:, 0]
        if len(ended) == 0:
            continue
        solution.alpha[fits[ended]] = state.alpha[ended]
        solution.status[fits[ended]] = state.status[ended]
        solution.iterations[fits[ended]] = iteration
        report(len(ended))
        if len(ended) == len(fits):
            return
        running = (state.status == RUNNING).nonzero()[:, 0]
        fits, state = fits[running], State(*(field[running] for field in state))


def _linearize(problem: Problem, fits: Tensor, alpha: Tensor, jacobian: str) -> Tensor:
    found = []
    for some, along_curves in problem.pieces(len(fits)):
        parts = []
        for curves in along_curves:
            system = problem.system(alpha[some], problem.take(fits[some], curves), "seen")
            L, _ = kernels.linearize(problem.complete(system), alpha[some], jacobian)
            parts.append(merge(L))
        found.append(merge(torch.stack(parts, 1)))
    L = torch.cat(found)
    return merge(problem.split_curves.gather(L).transpose(0, 1)) if problem.split_curves else L


def _fill_in(problem: Problem, solution: Solution) -> None:
    """The coefficients and the residual at the final alpha."""
    for fits, along_curves in problem.pieces(len(solution.alpha)):
        for curves in along_curves:
            system = problem.system(solution.alpha[fits], problem.take(fits, curves), "all")
            c = kernels.coefficients(problem.complete(system))
            solution.coefficients[fits, curves] = c
            solution.residual[fits, curves] = system.residual(c)


def diagnose(problem: Problem, solution: Solution) -> None:
    """Of the fits that could not start, tell those with bad data apart, and blank them all."""
    failed = (solution.status == FitStatus.BAD_START).nonzero()[:, 0]
    count = torch.zeros_like(failed)
    for some, along_curves in problem.pieces(len(failed)):
        for curves in along_curves:
            x, y, weights = problem.take(failed[some], curves)
            missing = problem.missing(x).expand(*y.shape[:2], problem.model.points)
            y = torch.where(missing.tile(1 + problem.model.is_complex), torch.nan, y)
            count[some] += (~weigh(y.unsqueeze(-1), weights).isfinite()).sum((1, 2, 3))
    solution.status[failed[problem.total(count) > 0]] = FitStatus.BAD_DATA
    for values in solution[:3]:
        values[failed] = torch.nan

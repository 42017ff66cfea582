"""Iterates every fit to its end, a block at a time."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.fit_signatures import MINIMIZE
from ..._base.tolerances import rank_tolerance
from ..linear.linearize import JACOBIANS, coefficients, linearize, merge
from ..linear.system import PIECE_ENTRIES, weigh
from ..models.builtin import Expansion
from ..problem.problem import Problem
from .advance import State, advance, start
from .options import Options
from .status import RUNNING, FitStatus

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
        if plain and model.expansion and select.is_compiled(*tensors):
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
    m, n, dtype = problem.model.m, basis.columns, problem.start.dtype
    settings = (
        *(n, JACOBIANS.index(options.jacobian), rank_tolerance(dtype, max(m, n))),
        *(options.damped, options.tolerance, options.max_iterations),
    )
    tables = basis.table.to(dtype), basis.incidence.to(dtype)
    vectors = torch.stack([problem.lower, problem.upper, problem.start], -1)
    for first in range(0, len(vectors), block):
        fits = slice(first, first + block)
        x, y, weights = problem.take(fits)
        data = y.mT, x.expand(y.shape).mT, None if weights is None else weights.mT
        common = [table.expand(len(y), -1, -1) for table in tables]
        alpha, c, residual, ends = select.run(MINIMIZE, (*data, *common, vectors[fits], *settings))
        found = alpha[..., 0], c.mT, residual.mT, ends[:, 0, 0], ends[:, 1, 0]
        for whole, part in zip(solution, found, strict=True):
            whole[fits] = part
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
        state = advance(state, L, iteration, options)
        if ranks := problem.ranks:
            k, status = state.alpha.shape[-1], state.status.to(state.alpha).unsqueeze(-1)
            first = ranks.from_first(torch.cat([state.alpha, state.trial, status], -1))
            state = state._replace(
                alpha=first[:, :k], trial=first[:, k:-1], status=first[:, -1].long()
            )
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
            L, _ = linearize(problem.complete(system), alpha[some], jacobian)
            parts.append(merge(L))
        found.append(merge(torch.stack(parts, 1)))
    L = torch.cat(found)
    return merge(problem.split_curves.gather(L).transpose(0, 1)) if problem.split_curves else L


def _fill_in(problem: Problem, solution: Solution) -> None:
    """The coefficients and the residual at the final alpha."""
    for fits, along_curves in problem.pieces(len(solution.alpha)):
        for curves in along_curves:
            system = problem.system(solution.alpha[fits], problem.take(fits, curves), "all")
            c = coefficients(problem.complete(system))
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

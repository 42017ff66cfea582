"""Fits from several starts each."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._base.tuning import PIECE_ENTRIES
from ..iteration.options import Options
from ..iteration.solution import Report, Solution, ignore
from ..iteration.solve import solve
from ..iteration.status import FitStatus
from ..problem.problem import Problem


def attempts(
    problem: Problem, starts: Tensor, options: Options, report: Report = ignore
) -> Iterator[Solution]:
    """The fits from each of the starts `(count, F, k)`. Small problems take many at once."""
    F = len(problem.box)
    together = 1 if problem.ranks else max(PIECE_ENTRIES // (8 * max(problem.y.numel(), 1)), 1)
    for some in starts.split(together):
        fits = torch.arange(F, device=starts.device).repeat(len(some))
        copies = problem.some(fits) if len(some) > 1 else problem
        solution = solve(copies.started(some.flatten(0, 1)), options, report)
        for i in range(len(some)):
            yield solution.take(slice(i * F, (i + 1) * F))


def merit(solution: Solution) -> Tensor:
    """Less is better. Of two fits with the same loss, the one that converged wins."""
    handicap = 1 + torch.finfo(solution.size.dtype).eps ** 0.5 * (
        solution.status != FitStatus.CONVERGED
    )
    size = (solution.size * handicap).nan_to_num(torch.inf, torch.inf)
    return size.masked_fill(solution.status == FitStatus.BAD_START, torch.inf)


def best_of(
    problem: Problem, starts: Tensor, options: Options, report: Report = ignore
) -> Solution:
    """For each fit the best outcome, and of equal ones the earliest."""
    solutions = attempts(problem, starts, options, report)
    best = next(solutions)
    margin = 1 - torch.finfo(starts.dtype).eps ** (2 / 3)
    for solution in solutions:
        better = merit(solution) < margin * merit(best)
        better = problem.ranks.from_first(better.byte()).bool() if problem.ranks else better
        best.put(better, solution.take(better))
    return best

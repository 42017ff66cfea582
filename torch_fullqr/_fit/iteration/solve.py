"""Iterates every fit to its end, by the route that suits it. Nothing here is differentiated."""

import torch

from ..problem.problem import Problem
from .compiled import obstacle, solve_compiled
from .options import Options
from .solution import Report, Solution, ignore
from .stepwise import solve_stepwise
from .tied import solve_tied

# A step from Python costs as much as this many points do in the kernel.
_POINTS_PER_STEP = 1 << 15


def solve(
    problem: Problem, options: Options, report: Report = ignore, with_linearization: bool = False
) -> Solution:
    """Run all the fits."""
    if problem.ties:
        return solve_tied(problem, options, report, solve)
    F, s, m = problem.y.shape
    # The kernel gives a fit one thread. A few fits with many curves share those out at each step.
    spread_out = s > 1 and s * m > _POINTS_PER_STEP and 4 * torch.get_num_threads() > F
    if spread_out or s == 0 or problem.split_curves or obstacle(problem):
        return solve_stepwise(problem, options, report, with_linearization)
    return solve_compiled(problem, options, report, with_linearization)

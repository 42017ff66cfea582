"""Iterates every fit to its end, by the route that suits it. Nothing here is differentiated."""

from dataclasses import replace

import torch

from ..._base.tuning import FITS_PER_THREAD, GPU_FITS, POINTS_PER_STEP
from ..problem.problem import Problem
from .in_kernel import solve_in_kernel
from .options import Options
from .solution import Report, Solution, ignore
from .stepwise import solve_stepwise
from .tied import solve_tied

_CONVEX_STEPS, _CONVEX_TOLERANCE = 20, 0.1


def solve(
    problem: Problem, options: Options, report: Report = ignore, with_linearization: bool = False
) -> Solution:
    """Run all the fits."""
    if (
        problem.loss.name == "cauchy"
        and problem.coefficients is None
        and options.max_iterations > 1
    ):
        return _solve_by_way_of_a_convex_loss(problem, options, report)
    if problem.ties:
        return solve_tied(problem, options, report, solve)
    F, s, m = problem.y.shape
    # The kernel gives a fit one team. A few fits with many curves share those out at each step.
    spread_out = s > 1 and s * m > POINTS_PER_STEP and _enough_fits(problem) > F
    if spread_out or s == 0 or problem.split_curves or problem.obstacle:
        return solve_stepwise(problem, options, report, with_linearization)
    return solve_in_kernel(problem, options, report, with_linearization)


def _enough_fits(problem: Problem) -> int:
    """To keep the device busy."""
    return FITS_PER_THREAD * torch.get_num_threads() if problem.box.is_cpu else GPU_FITS


def _solve_by_way_of_a_convex_loss(problem: Problem, options: Options, report: Report) -> Solution:
    """Far from its minimum Cauchy's loss discounts every point, and any few may capture it."""
    steps = min(_CONVEX_STEPS, options.max_iterations // 2)
    rough = replace(options, tolerance=_CONVEX_TOLERANCE, max_iterations=steps)
    first = solve(replace(problem, loss=replace(problem.loss, name="soft_l1")), rough)
    problem = replace(problem.started(first.alpha), coefficients=first.coefficients)
    solution = solve(
        problem, replace(options, max_iterations=options.max_iterations - steps), report
    )
    return solution._replace(iterations=first.iterations + solution.iterations)

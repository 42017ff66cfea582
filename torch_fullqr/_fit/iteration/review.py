"""What is settled about fits after their iteration."""

import torch
from torch import Tensor

from ..._backends.fit_signatures import LOWER, UPPER
from ..linear.system import weigh
from ..models.families import CUSTOM, SIZES
from ..problem.data import by_point
from ..problem.problem import Problem
from .solution import Solution
from .status import FitStatus


def points_of(problem: Problem) -> Tensor:
    """How many real points each fit has in use."""
    F, s, _ = problem.y.shape
    points = problem.box.new_full((F,), s * problem.model.m, dtype=torch.int64)
    if problem.weights is not None or problem.used is not None:
        for fits, along_curves in problem.pieces(F):
            for curves in along_curves:
                weights = problem.take(fits, curves).weights
                assert weights is not None
                points[fits] -= (weights == 0).sum((1, 2))
    return problem.total(points)


def mark_empty_fits(problem: Problem, solution: Solution) -> None:
    """A fit without points is stationary, if nothing in alpha is free, but has found nothing."""
    selects = problem.weights is not None or problem.used is not None
    if problem.ranks or (selects and (solution.size == 0).any()):
        empty = (points_of(problem) == 0) & (solution.status == FitStatus.CONVERGED)
        solution.status.masked_fill_(empty, FitStatus.UNDETERMINED)


def diagnose(problem: Problem, solution: Solution) -> None:
    """Of the fits that could not start, tell those with bad data apart, and blank them all."""
    model, failed = problem.model, (solution.status == FitStatus.BAD_START).nonzero()[:, 0]
    count = torch.zeros_like(failed)
    for some, along_curves in problem.pieces(len(failed)):
        for curves in along_curves:
            x, y, weights, *_ = problem.take(failed[some], curves)
            if (missing := by_point(x.isnan(), 2 * model.per_curve_x, model.points)) is not None:
                y = torch.where(missing.tile(1 + model.is_complex), torch.nan, y)
            count[some] += (~weigh(y, weights).isfinite()).sum((1, 2))
    solution.status[failed[problem.total(count) > 0]] = FitStatus.BAD_DATA
    for values in solution[:4]:
        values[failed] = torch.nan


def make_sizes_positive(problem: Problem, solution: Solution) -> None:
    """The sign of a width has no effect on a built-in basis, and a frequency's only on its sine."""
    model, alpha, c = problem.model, solution.alpha, solution.coefficients
    expansion = model.definition.expansion
    has_negatives: list[bool] = []  # read once for all parameters, since it waits for a GPU
    for placed, span in expansion.spans() if expansion else ():
        for i, name in enumerate(() if placed.family is CUSTOM else placed.names):
            l, is_odd = placed.first + i, name == "frequency" and problem.limits is None
            if not (name in SIZES or is_odd):
                continue
            has_negatives = has_negatives or (alpha < 0).any(0).tolist()
            if not has_negatives[l]:
                continue
            lower, upper = problem.box[:, l, LOWER], problem.box[:, l, UPPER]
            turned = (alpha[:, l] < 0) & (lower < alpha[:, l]) & (-alpha[:, l] < upper)
            if not model.offset_may_use(l):
                alpha[turned, l] *= -1
                if is_odd:
                    c[turned, :, span.start + i :: model.columns] *= -1

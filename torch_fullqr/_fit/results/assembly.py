"""A solution in the user's shapes and dtype."""

from functools import partial

from torch import Tensor

from ..._base.arguments import cast
from ..iteration.solution import Solution
from ..linear.losses import Robust
from ..models.model import Form
from ..problem.problem import Problem
from .prediction import Fitted
from .result import FitResult, for_users
from .uncertainty import estimate, is_absolute


def assemble(problem: Problem, solution: Solution, loss: Tensor) -> FitResult:
    """`loss` is the square of the solution's size, with its derivatives."""
    alpha, c, residual, _, status, iterations, _ = solution
    (batch, shared, dtype, _), model, ties = problem.layout, problem.model, problem.ties
    definition, origin, reason = model.definition, problem.origin, problem.obstacle
    form = Form(model.per_curve_x, model.is_complex, not model.complex_coefficients)
    x = problem.x if origin is None else problem.x[..., 0]
    # Errors and predictions come later, so they keep their own copies of what a user may edit.
    kept = Solution(alpha.clone(), c.clone(), *solution[2:])
    if isinstance(problem.loss, Robust):
        kept = kept._replace(residual=residual.clone())
    fitted = Fitted(definition, form, x, *kept[:2], origin, definition.local, model, model.probe)
    curves = (*batch, ties.curves if ties else c.shape[1]) if shared or ties else batch
    if ties:
        loss, status, iterations = (
            X[:: ties.curves].contiguous() for X in (loss, status, iterations)
        )
    if origin is not None:
        c = definition.relocated(alpha, c, origin)
    rss, status, iterations = (
        X if len(batch) == 1 else X.view(batch) for X in (cast(loss, dtype), status, iterations)
    )
    result = FitResult(
        alpha=for_users(alpha, curves if ties else batch, False, dtype),
        coefficients=for_users(c, curves, model.complex_coefficients, dtype),
        residual=for_users(residual, curves, model.is_complex, dtype),
        rss=rss,
        status=status,
        iterations=iterations,
        route="stepwise" if reason else "compiled",
        obstacle=reason,
        _fitted=fitted,
        _y=problem.y,
        _names=definition.names,
        _ties=ties,
        _absolute=is_absolute(problem),
        _estimate=partial(estimate, problem, kept),
    )
    # Only a program keeps the model as it is now, and only now is every rank here to take part.
    if problem.ranks or model.program is None:
        result._uncertainties()
    return result

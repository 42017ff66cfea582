"""Derivatives of a fit, by the implicit function theorem.

At the solution the gradient g(alpha, data) of the projected loss is zero. With H the full Hessian
there, held constant, a step `alpha - H^-1 g` leaves the value of alpha as it is and makes one more
order of its derivatives right. Two steps give the first and second derivatives, in any mode,
through ordinary differentiable operations.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._backends.fit_signatures import LOWER, UPPER
from ..._base.torch_private import has_tangent, transform_active
from ..iteration.solution import Solution
from ..iteration.status import FitStatus
from ..problem.problem import Curves, Problem
from .objective import ORDERS, Objective, change, held_at_bounds, invert, times
from .orders import limited


def wanted(problem: Problem) -> bool:
    """Whether anything that the fit depends on is being differentiated."""
    given = problem.x, problem.y, problem.weights, problem.box, problem.limits
    tensors = [X for X in given if X is not None]
    if transform_active() or problem.model.has_tangent or any(map(has_tangent, tensors)):
        return True
    needed = problem.model.requires_grad or any(X.requires_grad for X in tensors)
    return needed and torch.is_grad_enabled()


def check_differentiable(problem: Problem) -> None:
    """Raise if a derivative would pass through a function that takes arrays."""
    in_numpy = any(function.takes_arrays for function in problem.model.definition.functions)
    if in_numpy and problem.x.requires_grad and torch.is_grad_enabled():
        raise ValueError("fit: a model in NumPy has no derivative by `x`. Detach x, or use torch.")


def attach(problem: Problem, solution: Solution) -> tuple[Solution, Tensor]:
    """The same values with their derivatives, and the loss of each fit with its own.

    A fit that did not converge keeps its alpha constant, and one that did not start is left out.
    """
    solution = Solution(*(field.detach() for field in solution[:6]))
    loss = solution.size.square()
    fits = (solution.status < FitStatus.BAD_START).nonzero()[:, 0]
    if len(fits) == 0:
        return solution, loss
    alpha, box = solution.alpha[fits], problem.box[fits]
    lower, upper = box[..., LOWER], box[..., UPPER]
    converged = (solution.status[fits] == FitStatus.CONVERGED).unsqueeze(-1)
    free = converged & (alpha > lower) & (alpha < upper)
    curves = _without_nan(problem, problem.take(fits))
    objective, H = _objective(problem, curves, alpha, solution.coefficients[fits], free)

    alpha = held_at_bounds(alpha, lower, upper)
    if H is not None:
        newton = _newton(problem, H, free)
        for _ in range(ORDERS):
            alpha = alpha - newton(change(torch.where(free, objective.gradient(alpha), 0)))
        # Differences of a model are too rough for the third derivatives that a second needs.
        alpha = limited(alpha, 1 if problem.model.by_differences else ORDERS)
    system = objective.system(alpha)
    c = objective.coefficients(system)
    c = c if problem.loss.name == "linear" else limited(c, ORDERS)
    values = problem.loss.values(system.y, system.fitted(c), system.weights)
    total = problem.total(values.sum((1, 2))) * problem.loss.scale**2
    attached = solution._replace(
        alpha=solution.alpha.index_add(0, fits, change(alpha)),
        coefficients=solution.coefficients.index_add(0, fits, change(c)),
        residual=solution.residual.index_add(0, fits, change(system.residual(c))),
    )
    return attached, loss.index_add(0, fits, change(total).where(total.isfinite(), 0))


def _anywhere(problem: Problem, flags: Tensor) -> bool:
    """Every process must take the same branch."""
    return bool(problem.ranks.total(flags.sum()) if problem.ranks else flags.any())


def _objective(
    problem: Problem, curves: Curves, alpha: Tensor, c: Tensor, free: Tensor
) -> tuple[Objective, Tensor | None]:
    """With its Hessian, if any parameter is free. One that is not finite calls for `Limits`."""
    objective = Objective(problem, curves, alpha, c, False)
    if not _anywhere(problem, free):
        return objective, None
    H = objective.hessian(alpha, free)
    if _anywhere(problem, ~H.isfinite()):
        objective = Objective(problem, curves, alpha, c, True)
        H = objective.hessian(alpha, free)
    return objective, H


def _newton(problem: Problem, H: Tensor, free: Tensor) -> Callable[[Tensor], Tensor]:
    """`g -> H^-1 g`. With ties, each curve's own parameters are eliminated first."""
    if not problem.ties:
        inverse = invert(H, free)
        return lambda g: times(inverse, g)
    H = torch.where(free.unsqueeze(-1) & free.unsqueeze(-2), H, 0)
    own = invert(H, free & ~problem.ties.mask)
    shared = invert(problem.over_curves(H - H @ own @ H), free & problem.ties.mask)

    def newton(g: Tensor) -> Tensor:
        common = times(shared, problem.over_curves(g - times(H, times(own, g))))
        return common + times(own, g - times(H, common))

    return newton


def _without_nan(problem: Problem, curves: Curves) -> Curves:
    """A NaN in x is at a point without weight, but would still spoil a backward pass."""
    x = curves.x
    if not (missing := x.isnan()).any():
        return curves
    axis = 2 if problem.model.per_curve_x else 0
    stand_in = x.detach().take_along_dim(missing.byte().argmin(axis, keepdim=True), axis)
    return curves._replace(x=torch.where(missing, stand_in.nan_to_num(1), x))

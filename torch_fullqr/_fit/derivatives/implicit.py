"""Derivatives of a fit, by the implicit function theorem.

At the solution the gradient g(alpha, data) of the projected sum of squares is zero. With H the full
Hessian there, held constant, a step `alpha - H^-1 g` leaves the value of alpha as it is and makes
one more order of its derivatives right. Two steps give the first and second derivatives, in any
mode, through ordinary differentiable operations.
"""

import torch
from torch import Tensor

from ..._base.torch_private import forward_mode_active, transform_active
from ..._rules.triangular import identity
from ..._solvers.least_squares import lstsq, pinv
from ..iteration.solve import Solution
from ..iteration.status import FitStatus
from ..linear.projection import Projection
from ..linear.system import System, norm
from ..problem.problem import Curves, Problem
from .orders import limited

_ORDERS = 2


def wanted(problem: Problem) -> bool:
    """Whether anything that the fit depends on is being differentiated."""
    if forward_mode_active() or transform_active():
        return True
    tensors = problem.x, problem.y, problem.weights, problem.lower, problem.upper
    needed = problem.model.requires_grad or any(t is not None and t.requires_grad for t in tensors)
    return needed and torch.is_grad_enabled()


def attach(problem: Problem, solution: Solution) -> Solution:
    """The same values, with their derivatives.

    A fit that did not converge keeps its alpha constant, and one that did not start is left out.
    """
    solution = Solution(*(field.detach() for field in solution))
    fits = (solution.status < FitStatus.BAD_START).nonzero()[:, 0]
    if len(fits) == 0:
        return solution
    alpha, lower, upper = solution.alpha[fits], problem.lower[fits], problem.upper[fits]
    converged = (solution.status[fits] == FitStatus.CONVERGED).unsqueeze(-1)
    free = converged & (alpha > lower) & (alpha < upper)
    objective = _Objective(problem, _without_nan(problem, problem.take(fits)), alpha)

    alpha = torch.where(alpha <= lower, lower, torch.where(alpha >= upper, upper, alpha))
    if free.any():
        inverse = _invert(objective.hessian(alpha.detach(), free), free)
        for _ in range(_ORDERS):
            g = torch.where(free, objective.gradient(alpha), 0)
            alpha = alpha - (inverse * _change(g).unsqueeze(-2)).sum(-1)
        alpha = limited(alpha, _ORDERS)
    c = objective.coefficients(alpha)
    residual = objective.system(alpha).residual(c)
    return solution._replace(
        alpha=solution.alpha.index_add(0, fits, _change(alpha)),
        coefficients=solution.coefficients.index_add(0, fits, _change(c)),
        residual=solution.residual.index_add(0, fits, _change(residual)),
    )


def _change(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`."""
    return value - value.detach()


def _without_nan(problem: Problem, curves: Curves) -> Curves:
    """A NaN in x is at a point without weight, but would still spoil a backward pass."""
    x = curves.x
    if not (missing := x.isnan()).any():
        return curves
    axis = 2 if problem.model.per_curve_x else 0
    stand_in = x.detach().take_along_dim(missing.byte().argmin(axis, keepdim=True), axis)
    return curves._replace(x=torch.where(missing, stand_in.nan_to_num(1), x))


class _Objective:
    """Half the projected sum of squares, on the columns of the basis in use at the solution."""

    def __init__(self, problem: Problem, curves: Curves, alpha: Tensor) -> None:
        self._problem, self._curves = problem, curves
        with torch.no_grad():
            system = problem.complete(self.system(alpha)).weighted()
            live = Projection(system.Phi.detach()).independent()
            # At unit length no live column is too small for `lstsq`.
            self._scales = torch.where(live, 1 / norm(system.Phi.detach(), -2), 0)
            # Measuring the residual against the data keeps its squares in range.
            size = problem.total(norm(system.y.detach().flatten(1), -1))[:, None, None]
            self._unit = torch.where(size > 0, size, 1)

    def system(self, alpha: Tensor) -> System:
        return self._problem.system(alpha, self._curves, "none")

    def coefficients(self, alpha: Tensor) -> Tensor:
        system = self.system(alpha).weighted()
        A, b = system.Phi * self._scales.unsqueeze(-2), system.y.unsqueeze(-1)
        ranks = self._problem.split_rows
        solution = lstsq(A, b, group=ranks.group if ranks else None).solution
        return solution.squeeze(-1) * self._scales

    def gradient(self, alpha: Tensor) -> Tensor:
        """The coefficients are optimal, so their own change does not enter."""
        c = self.coefficients(alpha)
        r, pullback = torch.func.vjp(lambda a: self.system(a).residual(c) / self._unit, alpha)[:2]
        g = pullback(r)[0]
        if ranks := self._problem.ranks:
            # A rank without data must still take part in every backward pass.
            return ranks.total(g + 0 * (alpha + r.sum((1, 2)).unsqueeze(-1)))
        return g

    def hessian(self, alpha: Tensor, free: Tensor) -> Tensor:
        """The rows of the free parameters, as constants."""
        with torch.no_grad():
            pullback = torch.func.vjp(self.gradient, alpha)[1]
            rows = identity(alpha, alpha.shape[-1], alpha.shape[-1])
            H = torch.stack([pullback(row * free)[0].detach() for row in rows], -2)
        # Each rank has differentiated the sum of all copies of g by its own copy of alpha.
        ranks = self._problem.ranks
        return ranks.gather(H).mean(0) if ranks else H


def _invert(H: Tensor, free: Tensor) -> Tensor:
    """The inverse on the free parameters, and zero elsewhere or if it is not finite."""
    both = free.unsqueeze(-1) & free.unsqueeze(-2)
    H = torch.where(both, H, identity(H, *H.shape[-2:]))
    unit = H.diagonal(0, -2, -1).abs().rsqrt().unsqueeze(-1)
    inverse = unit * pinv(unit * H * unit.mT, rtol=0) * unit.mT
    return torch.where(both & inverse.isfinite().all((-2, -1), keepdim=True), inverse, 0)

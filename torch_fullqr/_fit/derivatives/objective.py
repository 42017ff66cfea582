"""A fit's loss with its coefficients eliminated, in operations that torch can differentiate."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._api.least_squares import least_squares, pinv
from ..._backends.least_squares import Options
from ..._rules.triangular import identity
from ..linear.projection import independent
from ..linear.system import System, norm, weigh
from ..problem.problem import Curves, Problem

ORDERS = 2  # of the derivatives that are right


def change(value: Tensor) -> Tensor:
    """Zero, with the derivatives of `value`."""
    return value - value.detach()


def held_at_bounds(value: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`clamp`, but a value that lies on a bound takes all its derivatives from that bound."""
    return torch.where(value <= lower, lower, torch.where(value >= upper, upper, value))


def invert(H: Tensor, free: Tensor) -> Tensor:
    """The inverse on the free unknowns, and zero elsewhere or if it is not finite."""
    both = free.unsqueeze(-1) & free.unsqueeze(-2)
    H = torch.where(both, H, identity(H, *H.shape[-2:]))
    unit = H.diagonal(0, -2, -1).abs().rsqrt().unsqueeze(-1)
    inverse = unit * pinv(unit * H * unit.mT, rtol=0) * unit.mT
    return torch.where(both & inverse.isfinite().all((-2, -1), keepdim=True), inverse, 0)


def times(A: Tensor, v: Tensor) -> Tensor:
    """Matrices times vectors."""
    return (A * v.unsqueeze(-2)).sum(-1)


class Objective:
    """Half the loss near a solution `alpha` and `c`, on the columns that were solved for."""

    def __init__(
        self, problem: Problem, curves: Curves, alpha: Tensor, c: Tensor, with_limits: bool
    ) -> None:
        self._problem = problem = replace(
            problem, model=problem.model.near(alpha, curves.x, with_limits)
        )
        self._curves, self._c = curves, c
        # With ties, the curves that other processes hold have parameters of their own.
        self._ranks = problem.split_rows if problem.ties else problem.ranks
        free, self._held = torch.ones_like(c, dtype=torch.bool), None
        if curves.limits is not None:
            lower, upper = curves.limits.unbind(-1)
            free, self._held = (c > lower) & (c < upper), held_at_bounds(c, lower, upper)
        with torch.no_grad():
            system = self.system(alpha)
            Phi, _, _, y = (X.detach() for X in problem.joined(system).weighted()[:4])
            self._live = independent(Phi * free.unsqueeze(-2), c == 0)
            # At unit length no live column is too small for `lstsq`.
            self._scales = torch.where(self._live, 1 / norm(Phi, -2), 0)
            # Measuring the residual against the data keeps its squares in range.
            size = problem.over_curves(norm(y.flatten(1), -1))[:, None, None]
            self._unit = torch.where(size > 0, size, 1)
            if problem.loss.name != "linear":
                self._inverse = invert(self._curvature(system), self._live)

    def system(self, alpha: Tensor) -> System:
        """Without derivatives of its own."""
        return self._problem.system(alpha, self._curves, "none")

    def _pull(self, fitted: Tensor) -> Tensor:
        return self._problem.loss.pull(self._curves.y, fitted, self._curves.weights)

    def _unit_columns(self, system: System) -> Tensor:
        return system.weighted().Phi * self._scales.unsqueeze(-2)

    def _curvature(self, system: System) -> Tensor:
        """The Hessian by the scaled coefficients, as a constant."""
        fitted, weights = system.fitted(self._c).detach(), self._curves.weights
        slopes = torch.func.grad(lambda fitted: -self._pull(fitted).sum())(fitted)
        slopes = slopes if weights is None else (slopes / weights).where(weights != 0, 0)
        A = self._unit_columns(system)
        return self._problem.over_points((A.mT @ (slopes.unsqueeze(-1) * A)).detach())

    def coefficients(self, system: System) -> Tensor:
        """Those that are optimal for a system near the solution."""
        c = self._c if self._held is None else self._held
        if self._problem.loss.name == "linear":
            held = c * ~self._live
            b = system.weighted().y if self._held is None else system.residual(held)
            ranks = self._problem.split_rows
            found = least_squares(
                self._unit_columns(system),
                b.unsqueeze(-1),
                Options(),
                ranks.group if ranks else None,
            )
            return held + found.solution.squeeze(-1) * self._scales
        A = self._unit_columns(system)
        for _ in range(ORDERS):  # as for alpha
            descent = self._problem.over_points(times(A.mT, self._pull(system.fitted(c))))
            c = c + self._scales * times(self._inverse, change(descent))
        return c

    def gradient(self, alpha: Tensor) -> Tensor:
        """The coefficients are optimal, so their own change does not enter."""
        c, weights = self.coefficients(self.system(alpha)), self._curves.weights
        fitted, pullback = torch.func.vjp(lambda a: self.system(a).fitted(c), alpha)[:2]
        pull = self._pull(fitted) / self._unit
        g = pullback(weigh(-pull, weights) / self._unit)[0]
        if self._ranks:
            # A rank without data must still take part in every backward pass.
            return self._ranks.total(g + 0 * (alpha + pull.sum((1, 2)).unsqueeze(-1)))
        return g

    def hessian(self, alpha: Tensor, free: Tensor) -> Tensor:
        """The rows of the free parameters, as constants."""
        with torch.no_grad():
            pullback = torch.func.vjp(self.gradient, alpha)[1]
            rows = identity(alpha, alpha.shape[-1], alpha.shape[-1])
            H = torch.stack([pullback(row * free)[0].detach() for row in rows], -2)
        # Each rank has differentiated the sum of all copies of g by its own copy of alpha.
        return self._ranks.gather(H).mean(0) if self._ranks else H

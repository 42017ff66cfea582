"""The covariance of a fit, as a square root whose size is linear in the number of curves.

For one curve let `[Phi G]` be the weighted Jacobian of the model by the coefficients and by alpha,
with `Phi = Q1 R`. Let T be the triangular factor of `Q2^T G`, stacked over the curves. Then, for
independent standard normal u and v, with a u for each curve,

    d alpha = sigma T^-1 v,    d c = sigma R^-1 u - R^-1 Q1^T G d alpha.

With ties, each curve has its own alpha, and its own entries of v but for the shared parameters.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._backends.fit_signatures import LOWER, UPPER
from ..iteration.review import points_of
from ..iteration.solution import Solution
from ..iteration.step import Subproblem
from ..iteration.stepwise import merged_over_processes
from ..linear.linearize import linearization, merge, rounding_errors
from ..linear.losses import Poisson, Robust
from ..linear.projection import Projection, independent
from ..linear.system import System, model_jacobian, norm, triangle, weigh
from ..problem.problem import Problem, Ties


class Uncertainty(NamedTuple):
    """The matrices above. An unknown that the data leave open has infinite variance."""

    alpha_factor: Tensor  # (F, k, k): d alpha by v
    own_factor: Tensor  # (F, s, n, n): d c by u
    coupling_factor: Tensor  # (F, s, n, k): d c by v
    open_alpha: Tensor  # (F, k)
    open_coefficients: Tensor  # (F, s, n)
    dof: Tensor  # (F,)

    def take(self, fits: slice, curves: slice) -> "Uncertainty":
        """The part for some curves."""
        here = fits, curves
        factors = self.alpha_factor[fits], self.own_factor[here], self.coupling_factor[here]
        left_open = self.open_alpha[fits], self.open_coefficients[here]
        return Uncertainty(*factors, *left_open, self.dof[fits])

    def alpha_stderr(self) -> Tensor:
        """`(F, k)`."""
        return norm(self.alpha_factor, -1).masked_fill(self.open_alpha, torch.inf)

    def coefficients_stderr(self) -> Tensor:
        """`(F, s, n)`."""
        factor = torch.cat([self.own_factor, self.coupling_factor], -1)
        return norm(factor, -1).masked_fill(self.open_coefficients, torch.inf)

    def covariance(self, ties: Ties | None) -> Tensor:
        """For each fit, of the coefficients of each curve in turn, and then of all its alpha."""
        own = self.own_factor @ self.own_factor.mT
        coupling, of_alpha = self.coupling_factor.flatten(1, 2), self.alpha_factor
        left_open = [self.open_coefficients.flatten(1), self.open_alpha]
        if ties:
            own = ties.grouped(own.squeeze(1))
            coupling, of_alpha = (_by_all_of_v(ties, X) for X in (coupling, of_alpha))
            left_open = [ties.grouped(X).flatten(1) for X in left_open]
        by_v, (_, s, n, _) = torch.cat([coupling, of_alpha], 1), own.shape
        covariance = by_v @ by_v.mT
        blocks = covariance[:, : s * n, : s * n].unflatten(2, (s, n)).unflatten(1, (s, n))
        blocks.diagonal(0, 1, 3).add_(own.movedim(1, -1))
        covariance.diagonal(0, 1, 2).masked_fill_(torch.cat(left_open, 1), torch.inf)
        return covariance


def _by_all_of_v(ties: Ties, factor: Tensor) -> Tensor:
    """The rows of all curves, with a column for each shared entry and for each curve's own."""
    factor = ties.grouped(factor)
    apart = factor[..., ~ties.mask].movedim(1, -1).diag_embed(0, 1, 3).flatten(3)
    return torch.cat([factor[..., ties.mask], apart], -1).flatten(1, 2)


def _information(problem: Problem, system: System, c: Tensor) -> System:
    """The weighted problem whose normal matrix is the information: for counts, Fisher's."""
    if isinstance(problem.loss, Poisson):
        variance = system.fitted(c).clamp(min=Poisson.softness(c.dtype))
        system = system._replace(weights=weigh(variance.rsqrt(), system.weights))
    # The fitted values stand in for y, which the user may have changed since.
    return problem.joined(system._replace(y=system.fitted(c))).weighted()


def _inverse(L: Tensor, free: Tensor) -> tuple[Projection, Tensor]:
    """T factored on the free parameters that stand above its rounding errors, and its inverse."""
    T = L[:, :-2, :-1]
    live = independent(T * Subproblem(L, norm(T, -2), free).free.unsqueeze(-2))
    projection = Projection(T, live)
    return projection, projection.inverse()


def _alpha_factor(problem: Problem, L: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`T^-1`, the parameters that it covers, and their number in each fit."""
    free, ties = problem.box[..., LOWER] != problem.box[..., UPPER], problem.ties
    if not ties:
        projection, factor = _inverse(merged_over_processes(problem, L), free)
        return factor, projection.live, projection.live.sum(-1)
    own, own_factor = _inverse(L, free & ~ties.mask)
    along, across = own.split(L[:, :-2, :-1] * ties.mask)
    reduced = merge(ties.grouped(linearization(pad(across, (0, 1)), L[:, -2, -1], L[:, -1])))
    shared, factor = _inverse(
        merged_over_processes(problem, reduced), ties.grouped(free)[:, 0] & ties.mask
    )
    factor, live = ties.repeated(factor), ties.repeated(shared.live)
    count = problem.over_curves(own.live.sum(-1)) + live.sum(-1)
    return own_factor + factor - own.solve(along) @ factor, own.live | live, count


def estimate(problem: Problem, solution: Solution) -> Uncertainty:
    """Fixed parameters, and coefficients that a bound holds, count as known."""
    alpha, c, residual, size = (X.detach() for X in solution[:4])
    (F, s, n), k = c.shape, alpha.shape[-1]
    varies = torch.ones_like(c, dtype=torch.bool)
    if problem.limits is not None:
        varies = ~((c <= problem.limits[..., 0]) | (c >= problem.limits[..., 1]))
    own, coupling, L = (
        c.new_empty(F, s, n, n),
        c.new_empty(F, s, n, k),
        c.new_empty(F, k + 2, k + 1),
    )
    live = torch.empty_like(varies)
    for fits, along_curves in problem.pieces(F):
        parts = []
        for curves in along_curves:
            data, here = problem.take(fits, curves), (fits, curves)
            system = _information(problem, problem.system(alpha[fits], data, "seen"), c[here])
            G = model_jacobian(system.D, system.incidence, c[here], k)
            # The triangular factor has the same covariance, and makes the rest cheap.
            R = triangle(torch.cat([system.Phi.mT, G.mT], -2).mT)
            live[here] = independent(R[..., :n] * varies[here].unsqueeze(-2), c[here] == 0)
            projection = Projection(R[..., :n], live[here])
            G1, G2 = projection.split(R[..., n:])
            own[here], coupling[here] = projection.inverse(), -projection.solve(G1)
            errors = rounding_errors(system, live[here], c[here], alpha[fits])
            parts.append(merge(linearization(pad(G2, (0, 1)), errors[..., -1], errors)))
        L[fits] = merge(torch.stack(parts, 1))

    factor, determined, count = _alpha_factor(problem, L)
    points = points_of(problem)
    dof = points - problem.over_curves(live.sum((1, 2))) - count
    scale = sigma(problem, residual, size, points, dof)[:, None, None]
    free, finite = problem.box[..., LOWER] != problem.box[..., UPPER], size.isfinite()[:, None]
    return Uncertainty(
        scale * factor,
        scale.unsqueeze(1) * own,
        coupling @ (scale * factor).unsqueeze(1),
        free & ~determined & finite,
        varies & ~live & finite.unsqueeze(-1),
        dof,
    )


def is_absolute(problem: Problem) -> bool:
    """Whether the noise is known, and so is not estimated from the residual."""
    return problem.layout.absolute_sigma or problem.loss.name == "poisson"


def _of_normal_noise(loss: Robust) -> float:
    """`sqrt(E psi^2) / E psi'` for unit normal residuals z, with `E psi' = E z psi`."""
    t = torch.linspace(-14, 3, 4000, dtype=torch.float64, device="cpu")
    z = t.exp()
    density, psi = (t - z * z / 2).exp(), z * loss.slopes(z)[0]
    return float(((psi * psi * density).sum() * density.sum()).sqrt() / (z * psi * density).sum())


def sigma(problem: Problem, residual: Tensor, size: Tensor, points: Tensor, dof: Tensor) -> Tensor:
    """`(F,)`. Under a robust loss of influence psi it is `sqrt(sum(psi^2) / dof) / mean(psi')`.

    That is the asymptotic covariance of an M-estimate (Huber, Robust Statistics, 1981, 7.6).
    """
    loss = problem.loss
    if is_absolute(problem):
        return (0 * size + 1) * (_of_normal_noise(loss) if isinstance(loss, Robust) else 1)
    if isinstance(loss, Robust):
        slope, curvature = loss.slopes(residual)
        squares = problem.total(norm((residual * slope).flatten(1) / loss.scale, -1).square())
        # A point that is left out has the residual 0, and there psi' is 1.
        mean = 1 - problem.total((1 - slope * curvature).sum((1, 2))) / points
        size = torch.where(mean > 0, loss.scale * squares.sqrt() / mean, torch.nan)
    return torch.where(dof > 0, size / dof.to(size).sqrt(), torch.nan)

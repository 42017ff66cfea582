"""The covariance of a fit, as a square root whose size is linear in the number of curves.

For one curve let `[Phi G]` be the weighted Jacobian of the model by the coefficients and by alpha,
with `Phi = Q1 R`. Let T be the triangular factor of `Q2^T G`, stacked over the curves. Then, for
independent standard normal u and v, with a u for each curve,

    d alpha = sigma T^-1 v,    d c = sigma R^-1 u - R^-1 Q1^T G d alpha.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.projection import Projection
from ..linear.system import model_jacobian, norm, triangle
from ..problem.problem import Problem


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

    def covariance(self) -> Tensor:
        """`(F, s n + k, s n + k)`: the coefficients of each curve in turn, and then alpha."""
        _, s, n, _ = self.own_factor.shape
        by_v = torch.cat([self.coupling_factor.flatten(1, 2), self.alpha_factor], 1)
        covariance = by_v @ by_v.mT
        blocks = covariance[:, : s * n, : s * n].unflatten(2, (s, n)).unflatten(1, (s, n))
        blocks.diagonal(0, 1, 3).add_((self.own_factor @ self.own_factor.mT).movedim(1, -1))
        left_open = torch.cat([self.open_coefficients.flatten(1), self.open_alpha], 1)
        covariance.diagonal(0, 1, 2).masked_fill_(left_open, torch.inf)
        return covariance


def estimate(problem: Problem, alpha: Tensor, c: Tensor, residual: Tensor) -> Uncertainty:
    """Fixed parameters, and non-negative coefficients that are zero, count as known."""
    alpha, c, residual = alpha.detach(), c.detach(), residual.detach()
    (F, s, n), k = c.shape, alpha.shape[-1]
    free = problem.lower != problem.upper
    varies = torch.ones_like(c, dtype=torch.bool)
    if problem.nonnegative is not None:
        varies = ~problem.nonnegative | (c != 0)
    own, coupling, T = c.new_empty(F, s, n, n), c.new_empty(F, s, n, k), c.new_empty(F, k, k)
    live, points = torch.empty_like(varies), c.new_zeros(F, dtype=torch.int64)
    for fits, along_curves in problem.pieces(F):
        triangles = []
        for curves in along_curves:
            data, here = problem.take(fits, curves), (fits, curves)
            used = torch.ones_like(data.y) if data.weights is None else data.weights
            points[fits] += used.count_nonzero((1, 2))
            system = problem.joined(problem.system(alpha[fits], data, "seen")).weighted()
            G = model_jacobian(system.D, system.incidence, c[here], k) * free[fits, None, None]
            # The triangular factor has the same covariance, and makes the rest cheap.
            R = triangle(torch.cat([system.Phi.mT, G.mT], -2).mT)
            projection = Projection(R[..., :n] * varies[here].unsqueeze(-2))
            G1, G2 = projection.split(R[..., n:])
            own[here] = projection.restore(projection.solve(projection.live.to(c).diag_embed()))
            coupling[here] = -projection.restore(projection.solve(G1))
            live[here] = projection.independent()
            triangles.append(triangle(G2.flatten(1, 2)))
        T[fits] = triangle(torch.cat(triangles, 1))

    rank, size = live.sum((1, 2)), norm(residual.flatten(1), -1)
    if ranks := problem.split_curves:
        T, rank = triangle(ranks.gather(T).transpose(0, 1).flatten(1, 2)), ranks.total(rank)
    if ranks := problem.ranks:
        size = norm(ranks.gather(size), 0)
    projection = Projection(T)
    dof = problem.total(points) - rank - projection.live.sum(-1)
    sigma = torch.where(dof > 0, size / dof.to(size).sqrt(), torch.nan)[:, None, None]
    factor = sigma * projection.restore(projection.solve(projection.live.to(c).diag_embed()))
    finite = size.isfinite()[:, None]
    return Uncertainty(
        factor,
        sigma.unsqueeze(1) * own,
        coupling @ factor.unsqueeze(1),
        free & ~projection.independent() & finite,
        varies & ~live & finite.unsqueeze(-1),
        dof,
    )

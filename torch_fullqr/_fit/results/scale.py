"""The standard deviation by which the errors of a fit are scaled."""

import torch
from torch import Tensor

from ..linear.losses import Robust
from ..linear.system import norm
from ..problem.problem import Problem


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

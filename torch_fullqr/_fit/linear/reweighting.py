"""The coefficients under a loss that is not linear. csrc/fit/reweighting.h is the same in C++.

Newton's method is a sequence of weighted linear problems. It starts at fitted values that the model
need not attain, and has them attainable from its first whole step on. The last problem, with the
model's derivatives, is the linearization of the loss with the coefficients eliminated.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .losses import Loss
from .system import System, norm, weigh

_MOST_ROUNDS, _MOST_TRIALS = 60, 30
# With less, the residuals of points without curvature would grow until they cost accuracy. The
# method converges linearly at about this rate.
_LEAST_CAUTION = 1 / 64
# A step may pass the least loss until the slope is this part of what it was, with the other sign.
_OVERSHOOT = 0.25

Total = Callable[[Tensor], Tensor]  # sums over the processes that share the points


def reweighted(
    system: System, loss: Loss, solve: Callable[[System], Tensor], total: Total, tolerance: float
) -> tuple[System, Tensor]:
    """A weighted problem whose solution minimizes the loss, and for each curve whether it does.

    `solve` gives the coefficients of a problem.
    """
    weights, eps = system.weights, torch.finfo(system.y.dtype).eps
    y = system.y if weights is None else torch.where(weights == 0, 0, system.y)
    fitted, caution = loss.first_guess(y), torch.ones_like(y[..., :1].sum(-1, keepdim=True))
    attainable = torch.zeros_like(caution, dtype=torch.bool)
    settled, whole = attainable, ~attainable

    def length(v: Tensor) -> Tensor:
        return total((v / loss.scale).square().sum(-1, keepdim=True)).sqrt() * loss.scale

    def problem() -> System:
        root, residual = loss.expand(y, fitted, weights, caution)
        linear = system._replace(y=fitted, weights=root).weighted()
        return linear._replace(y=linear.y + residual)

    for _ in range(_MOST_ROUNDS):
        linear = problem()
        c = solve(linear)
        step = system.fitted(c) - fitted
        step = step if weights is None else torch.where(weights == 0, 0, step)
        size = length(step * loss.expand(y, fitted, weights, caution)[0])
        terms = linear.y.abs() + (linear.Phi * c.unsqueeze(-2)).abs().sum(-1)
        noise = 4 * eps * length(terms)
        changed = torch.where(
            whole, (caution / 8).clamp(min=_LEAST_CAUTION), (8 * caution).clamp(max=1)
        )
        caution = torch.where(settled, caution, changed)

        fraction, searching = (~settled).to(y), ~settled & size.isfinite()
        unit = 1 / size.clamp(min=torch.finfo(y.dtype).tiny)
        for trial in range(_MOST_TRIALS):
            trying = fitted + weigh(step, fraction)
            root, residual = loss.expand(y, trying, weights, caution)
            along = root * step * unit
            slopes = (-along * residual * unit).masked_fill(
                loss.is_impossible(y, trying), torch.inf
            )
            slope, curvature = total(torch.stack([slopes, along * along]).sum(-1, keepdim=True))
            searching &= ~(slope.isfinite() & (~attainable | (slope <= _OVERSHOOT + noise * unit)))
            if not searching.any():
                break
            newton = fraction - slope / curvature
            shorter = torch.where((newton > 0) & (newton < fraction), newton, fraction / 2)
            fraction = torch.where(searching, shorter * (trial + 1 < _MOST_TRIALS), fraction)
        fitted, whole = fitted + weigh(step, fraction), fraction == 1
        enough = 0.1 * tolerance * size_of(loss, y, fitted, weights, total).unsqueeze(-1)
        settled = settled | (attainable & whole & (size <= noise.maximum(enough)))
        attainable = attainable | whole
        if (settled | ~size.isfinite()).all():
            break
    return problem(), settled.squeeze(-1)


def size_of(
    loss: Loss, y: Tensor, fitted: Tensor, weights: Tensor | None, total: Total, exact: bool = False
) -> Tensor:
    """The square root of each curve's loss."""
    if loss.name == "linear":
        own = norm(weigh(y - fitted, weights), -1)
        unit = total(own).clamp(min=torch.finfo(y.dtype).tiny)  # keeps the squares in range
        return unit * total((own / unit).square()).sqrt()
    return loss.scale * total(loss.values(y, fitted, weights, exact).sum(-1)).clamp(min=0).sqrt()

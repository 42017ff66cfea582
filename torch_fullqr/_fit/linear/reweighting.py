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

_MOST_ROUNDS, _MOST_TRIALS = 200, 30
# With less, the residuals of points without curvature would grow until they cost accuracy. The
# method converges linearly at about this rate.
_LEAST_SAFE_SHARE = 1 / 64
# A step may pass the least loss until the slope is this part of what it was, with the other sign.
_OVERSHOOT = 0.25

Total = Callable[[Tensor], Tensor]  # sums over the processes that share the points


def reweighted(
    system: System,
    loss: Loss,
    start: Tensor | None,
    solve: Callable[[System], Tensor],
    total: Total,
    tolerance: float,
) -> tuple[System, Tensor]:
    """A weighted problem whose solution minimizes the loss, and which curves have a possible one.

    `solve` gives the coefficients of a problem, and `start` is a guess at them.
    """
    weights, eps = system.weights, torch.finfo(system.y.dtype).eps
    y = system.y if weights is None else torch.where(weights == 0, 0, system.y)
    fitted, safe_share = (
        loss.repaired(y, y * torch.nan if start is None else system.fitted(start)),
        torch.ones_like(y[..., :1].sum(-1, keepdim=True)),
    )
    attainable = torch.zeros_like(safe_share, dtype=torch.bool)
    settled, whole = attainable, ~attainable

    def length(v: Tensor) -> Tensor:
        return total((v / loss.scale).square().sum(-1, keepdim=True)).sqrt() * loss.scale

    def problem() -> System:
        root, residual = loss.expand(y, fitted, weights, safe_share)
        linear = system._replace(y=fitted, weights=root).weighted()
        return linear._replace(y=linear.y + residual)

    for _ in range(_MOST_ROUNDS):
        linear = problem()
        c = solve(linear)
        goal = system.fitted(c) if weights is None else system.fitted(c).where(weights != 0, fitted)
        step = goal - fitted
        root, residual = loss.expand(y, fitted, weights, safe_share)
        size = length(step * root)
        terms = linear.y.abs() + (linear.Phi * c.unsqueeze(-2)).abs().sum(-1)
        noise = 4 * eps * length(terms)
        changed = torch.where(
            whole, (safe_share / 8).clamp(min=_LEAST_SAFE_SHARE), (8 * safe_share).clamp(max=1)
        )
        safe_share = torch.where(settled, safe_share, changed)

        fraction, searching = (~settled).to(y), ~settled & size.isfinite()
        unit = 1 / size.clamp(min=torch.finfo(y.dtype).tiny)
        # The rounding of the step meets the whole residual, and blurs the slope.
        allowed = _OVERSHOOT + noise * unit * (1 + length(residual) * unit)
        for trial in range(_MOST_TRIALS):
            trying = (1 - fraction) * fitted + weigh(goal, fraction)
            root, residual = loss.expand(y, trying, weights, safe_share)
            along = root * step * unit
            slopes = (-along * residual * unit).masked_fill(
                loss.is_impossible(y, trying), torch.inf
            )
            slope, curvature = total(torch.stack([slopes, along * along]).sum(-1, keepdim=True))
            searching &= ~(slope.isfinite() & (~attainable | (slope <= allowed)))
            if not searching.any():
                break
            newton = fraction - slope / curvature
            shorter = torch.where((newton > 0) & (newton < fraction), newton, fraction / 2)
            fraction = torch.where(searching, shorter * (trial + 1 < _MOST_TRIALS), fraction)
        fitted, whole = (1 - fraction) * fitted + weigh(goal, fraction), fraction == 1
        enough = 0.1 * tolerance * size_of(loss, y, fitted, weights, total).unsqueeze(-1)
        settled = settled | (attainable & whole & (size <= noise.maximum(enough)))
        attainable = attainable | whole
        if (settled | ~size.isfinite()).all():
            break
    return problem(), attainable.squeeze(-1)


def size_of(
    loss: Loss, y: Tensor, fitted: Tensor, weights: Tensor | None, total: Total, exact: bool = False
) -> Tensor:
    """The square root of each curve's loss."""
    if loss.name == "linear":
        own = norm(weigh(y - fitted, weights), -1)
        unit = total(own).clamp(min=torch.finfo(y.dtype).tiny)  # keeps the squares in range
        return unit * total((own / unit).square()).sqrt()
    return loss.scale * total(loss.values(y, fitted, weights, exact).sum(-1)).clamp(min=0).sqrt()

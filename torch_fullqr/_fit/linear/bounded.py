"""Which coefficients a least-squares problem determines, when they may be bounded.

csrc/fit/active_set.h is the same in C++.
"""

import torch
from torch import Tensor

from .projection import Projection, independent
from .system import System, norm, triangle


def active_set(system: System) -> tuple[Tensor, Tensor]:
    """The columns to solve for, and the coefficients of the others, for a weighted system.

    This is Lawson and Hanson's method with two-sided bounds, on the triangular factor, started with
    every coefficient free.
    """
    if system.limits is None or system.Phi.shape[-1] == 0:
        live = independent(system.Phi)
        return live, torch.zeros_like(live, dtype=system.y.dtype)
    R = triangle(torch.cat([system.Phi, system.y.unsqueeze(-1)], -1))[..., :-1, :]
    A, b, n = R[..., :-1], R[..., -1:], R.shape[-1] - 1
    sizes, (lower, upper) = norm(A, -2), system.limits.unbind(-1)
    units = A / torch.where(sizes > 0, sizes, 1).unsqueeze(-2)
    c = held = torch.zeros_like(sizes).clamp(lower, upper)
    free = movable = lower < upper
    live = torch.zeros_like(free)
    # Exact arithmetic would end the loop, usually within n rounds. Rounding can make it cycle.
    for _ in range(6 * n):
        projection = Projection(A * free.unsqueeze(-2))
        step = projection.solve(projection.split(b - A @ c.unsqueeze(-1))[0]).squeeze(-1)

        # Go along the step until a coefficient reaches a bound, and hold it there.
        ahead = torch.where(step < 0, lower, upper)
        crosses = (c + step < lower) | (c + step > upper)
        reach = torch.where(crosses, ((ahead - c) / step).clamp(max=1), 2)
        fraction = reach.amin(-1, keepdim=True).clamp(max=1)
        c = torch.where(reach <= fraction, ahead, (c + fraction * step).clamp(lower, upper))
        free, feasible = free & ~(reach <= fraction), ~crosses.any(-1, keepdim=True)
        live = torch.where(feasible, projection.live, live)
        held = torch.where(feasible, c * ~live, held)

        # If none did, free the held coefficient with the steepest descent.
        descent = (units.mT @ (b - A @ c.unsqueeze(-1))).squeeze(-1)
        descent = torch.where(c > lower, -descent, descent) * (movable & ~free)
        terms = norm(b, -2) + (c.abs() * sizes).sum(-1, keepdim=True)
        steepest, column = descent.max(-1, keepdim=True)
        enters = feasible & (steepest > 4 * torch.finfo(R.dtype).eps * terms)
        if not (enters | ~feasible).any():
            break
        free = free | (enters & (torch.arange(n, device=R.device) == column))
    return live, held

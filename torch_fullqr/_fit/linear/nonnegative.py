"""Which coefficients are zero in a least-squares problem with sign constraints."""

import torch
from torch import Tensor

from .linearize import coefficients
from .system import System, norm, triangle


def passive_set(system: System, constrained: Tensor) -> Tensor:
    """The columns to keep, so that the `constrained` coefficients of the rest would be negative.

    This is Lawson and Hanson's method on the triangular factor, started with every column kept.
    The system has no weights.
    """
    R = triangle(torch.cat([system.Phi, system.y.unsqueeze(-1)], -1))
    sizes = norm(R, -2).unsqueeze(-2)
    R = R / torch.where(sizes > 0, sizes, 1)
    A, b, n = R[..., :-1], R[..., -1], R.shape[-1] - 1
    c = torch.zeros_like(b[..., :n])
    passive = best = torch.ones_like(c, dtype=torch.bool)
    # Exact arithmetic would end the loop, usually within n rounds. Rounding can make it cycle.
    for _ in range(6 * n):
        z = coefficients(System(A * passive.unsqueeze(-2), A, system.incidence, b, None))
        negative = constrained & (z < 0)
        feasible = ~negative.any(-1, keepdim=True)
        best = torch.where(feasible, passive, best)

        # Where z is feasible, add the column with the steepest descent.
        descent = (A * (b - (A * z.unsqueeze(-2)).sum(-1)).unsqueeze(-1)).sum(-2) * ~passive
        noise = 4 * torch.finfo(R.dtype).eps * (1 + z.abs().sum(-1, keepdim=True))
        steepest, column = descent.max(-1, keepdim=True)
        enters = feasible & (steepest > noise) & (torch.arange(n, device=R.device) == column)
        # Elsewhere go towards z until a coefficient reaches zero, and drop it.
        reach = torch.where(negative, c / (c - z), 1)
        fraction = reach.amin(-1, keepdim=True)
        leaves = negative & (reach <= fraction)
        if not (enters | leaves).any():
            break
        c = c.lerp(z, fraction)
        c = torch.where(constrained, c.clamp(min=0), c) * ~leaves
        passive = (passive | enters) & ~leaves
    return best

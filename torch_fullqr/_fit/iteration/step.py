"""The linear subproblem of one iteration. csrc/fit/step.h is the same in C++."""

import torch
from torch import Tensor

from ..linear.system import norm, triangle

# The estimates of rounding error leave out small factors.
ERROR_MARGIN = 4
# The radius is a rough guess, so a step may be this much longer (Moré 1978).
RADIUS_SLACK = 1.1
# Newton's method usually needs two or three. After these many, the step is shortened instead.
DAMPING_ITERATIONS = 10


class Subproblem:
    """Minimizes `|J s + r|` over the free parameters, with J's columns divided by `scale`.

    A free parameter whose column depends on those before it, to within its rounding error, is
    held as well. `dependent` says which fits have one.
    """

    def __init__(self, L: Tensor, scale: Tensor, free: Tensor) -> None:
        self._scale = torch.where(scale > 0, scale, 1)
        self._J, self._r = L[:, :-2, :-1] / self._scale.unsqueeze(-2), L[:, :-2, -1]
        self._held_step = torch.zeros_like(scale)
        self.free = free
        floor = (ERROR_MARGIN * L[:, -1, :-1] / self._scale).clamp(torch.finfo(L.dtype).eps ** 2)
        while True:
            self._undamped = self._factor(torch.zeros_like(L[:, 0, 0]))
            lost = self.free & (self._undamped.diagonal(0, -2, -1).abs() <= floor)
            if not lost.any():
                break
            self.free = self.free & ~(lost & (lost.cumsum(-1) == 1))
        self.dependent = (free != self.free).any(-1)
        # The norm of the part of r that the free parameters can remove.
        self.removable = norm(self._undamped[..., -1], -1)

    def hold(self, which: Tensor, step: Tensor) -> None:
        """Give these parameters this step, and leave the rest to the others."""
        self.free = self.free & ~which
        self._held_step = torch.where(which, step * self._scale, self._held_step)
        self._undamped = self._factor(torch.zeros_like(self.removable))

    def solve(self, radius: Tensor, damped: bool) -> Tensor:
        """The step of the free parameters, whose scaled length is at most about `radius`.

        The damping comes from Newton's method on `1 / |s|`, which approaches its root from below.
        """
        U, damping = self._undamped, torch.zeros_like(radius)
        for iteration in range(DAMPING_ITERATIONS + 1):
            s = -torch.linalg.solve_triangular(U[..., :-1], U[..., -1:], upper=True)
            size = norm(s, -2)
            too_long = size[:, 0] > RADIUS_SLACK * radius
            if not damped or iteration == DAMPING_ITERATIONS or not too_long.any():
                break
            q = torch.linalg.solve_triangular(U[..., :-1].mT, s / size[..., None], upper=False)
            more = (size[:, 0] / radius - 1) / norm(q[..., 0], -1).square()
            damping = torch.where(too_long, damping + more, damping)
            U = self._factor(damping)
        fraction = torch.where(too_long, radius / size[:, 0], 1)
        return fraction[:, None] * s[..., 0] / self._scale

    def _factor(self, damping: Tensor) -> Tensor:
        """The first k rows of R in the QR factorization of `[J r; sqrt(damping) I 0]`.

        A held parameter has a unit row instead of its column of J.
        """
        r = self._r + (self._J * self._held_step.unsqueeze(-2)).sum(-1)
        top = torch.cat([self._J * self.free.unsqueeze(-2), r.unsqueeze(-1)], -1)
        diagonal = torch.where(self.free, damping.sqrt().unsqueeze(-1), 1).diag_embed()
        # With these rows first, the reflectors keep J's digits under any damping.
        return triangle(torch.cat([torch.nn.functional.pad(diagonal, (0, 1)), top], -2))[:, :-1]

"""The factorization behind LSE and GLM, which are each other's adjoint."""

import torch
from torch import Tensor

from .._autograd.solvers import OrderColumns
from .._rules.norms import over, poison, power_of_two
from .factored import factored, times
from .sizes import column_sizes, whole_size


class Pair:
    """P and C, each with n rows, as the factors of P and of `G C`, where `G = I - P P^+`.

    These are the blocks R11 and S22 of the pivoted generalized QR, with no n x n matrix. The rows
    are equilibrated first, which changes no solution of either problem. `deficient` marks where
    `[P C]` has a rank below n.
    """

    def __init__(self, P: Tensor, C: Tensor) -> None:
        unit_P = over(P.detach(), power_of_two(column_sizes(P)))
        unit_C = over(C.detach(), power_of_two(whole_size(C)))
        joint = torch.cat([unit_P, unit_C], -1)
        self.scales = power_of_two(column_sizes(joint.mT)).mT
        self.P, self.C = over(P, self.scales), over(C, self.scales)
        _, rank = OrderColumns.call(over(joint, self.scales), None)
        self.deficient = (rank.real + poison(joint).real < P.shape[-2])[..., 0, 0]
        self.first = factored(self.P)
        # A column of G C can be pure noise, so G C alone does not show its rank.
        self.second = factored(self.first.solve(self.C)[1], most=rank - self.first.rank)

    def glm(self, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x and the least u with `b = P x + C u`, and what they leave of the scaled b."""
        b = over(b, self.scales)
        u, unexplained = self.second.solve(self.first.solve(b)[1])
        return self.first.solve(b - times(self.C, u))[0], u, unexplained

    def lse(self, b: Tensor, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The x nearest to `C^H x = b` with `P^H x = d`, and what it leaves of b and of d."""
        particular, violation = self.first.transposed().solve(d)
        step, residual = self.second.transposed().solve(b - times(self.C.mH, particular))
        # Projecting again holds the constraints to rounding, however ill-conditioned G C is.
        return over(particular + self.first.solve(step)[1], self.scales), residual, violation

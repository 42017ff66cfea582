"""LSE and GLM, which are each other's adjoint, at any rank and with every derivative."""

import torch
from torch import Tensor

from .._backends import rank
from .._base.tolerances import (
    consistency_tolerance,
    lost_below,
    rank_tolerance,
    underflow_tolerance,
)
from .._rules.norms import column_norms, over, overflow_divisor, poison, power_of_two
from .base.arithmetic import times
from .base.fused import on_values
from .general import OrderColumns, factored


def column_sizes(X: Tensor) -> Tensor:
    """The norms as a real row of constants."""
    return on_values(rank.column_sizes, column_norms, X)


def _whole_size(X: Tensor) -> Tensor:
    """The Frobenius norm, as a real 1 x 1 matrix."""
    return column_sizes(column_sizes(X).mT)


def _longest(*sizes: Tensor) -> Tensor:
    """Among these rows of norms, as a 1 x 1 matrix. The last has entries."""
    return torch.cat(sizes, -1).amax(-1, keepdim=True)


class Pair:
    """P and C, each with n rows, as the factors of P and of `G C`, where `G = I - P P^+`.

    These are the blocks R11 and S22 of the pivoted generalized QR, with no n x n matrix. The rows
    are equilibrated first, which changes no solution of either problem. `deficient` marks where
    `[P C]` has a rank below n.
    """

    def __init__(
        self, P: Tensor, C: Tensor, sides: Tensor | None = None, unit: bool = False
    ) -> None:
        """The `sides` of a GLM get room below overflow too. P may have `unit` columns already."""
        of_P, of_C = None if unit else column_sizes(P), _whole_size(C)
        unit_P = P.detach() if of_P is None else over(P.detach(), power_of_two(of_P))
        joint = torch.cat([unit_P, over(C.detach(), power_of_two(of_C))], -1)
        self.scales = power_of_two(column_sizes(joint.mT)).mT
        _, found = OrderColumns.call(over(joint, self.scales), None)
        self.deficient = (found.real + poison(joint).real < P.shape[-2])[..., 0, 0]
        if sides is not None and of_P is not None:
            self.scales = self.scales * overflow_divisor(_longest(of_P, sides, of_C))
        self.P, self.C = over(P, self.scales), over(C, self.scales)
        self.first = factored(self.P)
        # A column of G C can be pure noise, so G C alone does not show its rank.
        self.second = factored(self.first.solve(self.C)[1], most=found - self.first.rank)

    def glm(self, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x and the least u with `b = P x + C u`; then the scaled b, and what they leave of it."""
        b = over(b, self.scales)
        u, unexplained = self.second.solve(self.first.solve(b)[1])
        return self.first.solve(b - times(self.C, u))[0], u, b, unexplained

    def lse(self, b: Tensor, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The x nearest to `C^H x = b` with `P^H x = d`, and what it leaves of b and of d."""
        particular, violation = self.first.transposed().solve(d)
        step, residual = self.second.transposed().solve(b - times(self.C.mH, particular))
        # Projecting again holds the constraints to rounding, however ill-conditioned G C is.
        return over(particular + self.first.solve(step)[1], self.scales), residual, violation


def _inconsistent(left: Tensor, b: Tensor, *terms: tuple[Tensor, Tensor]) -> Tensor:
    """For each right-hand side, whether what is `left` of `b = sum(M X)` exceeds rounding."""
    size = b.detach().abs()
    for M, X in terms:
        size = size + times(M.detach().abs(), X.detach().abs())
    left, tolerance = left.detach(), consistency_tolerance(b.dtype)
    length = column_sizes(left)
    # `left` combines the equations that contradict each other. The others add only their rounding.
    involved = (over(left, length).abs() * size).sum(-2, keepdim=True)
    rounding = column_sizes(b)
    for M, X in terms:
        rounding = rounding.addcmul(_whole_size(M), column_sizes(X))
    rounding = rank_tolerance(b.dtype, b.shape[-2]) / tolerance * rounding
    return (length > tolerance * involved.maximum(rounding).minimum(column_sizes(size))).squeeze(-2)


def lse(A: Tensor, b: Tensor, B: Tensor, d: Tensor, judge: bool) -> tuple[Tensor, ...]:
    """The residual and x. To `judge`, also the inconsistent sides, and where x is not unique."""
    scales = power_of_two(column_sizes(B.mT)).mT  # the units of a constraint are arbitrary
    B, d, divisor = over(B, scales), over(d, scales), None
    if A.shape[-1]:
        in_A, underflow = column_sizes(A), underflow_tolerance(A.dtype)
        # An unknown whose columns are too small to use in both is left out.
        longest = in_A.amax(-1, keepdim=True)
        used = ~((in_A <= lost_below(longest, underflow)) & (column_sizes(B) <= underflow))
        divisor = overflow_divisor(_longest(column_sizes(b), longest))
        A, b, B = A * (used / divisor), over(b, divisor), B * used
    pair = Pair(B.mH, A.mH, unit=True)
    x, residual, violation = pair.lse(b, d)
    found = residual if divisor is None else residual * divisor, x
    return (*found, _inconsistent(violation, d, (B, x)), pair.deficient) if judge else found


def glm(A: Tensor, B: Tensor, b: Tensor, judge: bool) -> tuple[Tensor, ...]:
    """u and x. To `judge`, also which sides are inconsistent, and where `[A B]` lacks full rank."""
    pair = Pair(A, B, column_sizes(b))
    x, u, b, unexplained = pair.glm(b)
    if not judge:
        return u, x
    inconsistent = _inconsistent(unexplained, b, (pair.P, x), (pair.C, u))
    return u, x, inconsistent & pair.deficient.unsqueeze(-1), pair.deficient

"""The augmented system of csrc/kernels/augmented.h for large matrices, through cuSOLVER.

Only problems with constraints come here. The factors have the layout that the kernels give them.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._rules.norms import squared_norms
from ..._rules.triangular import pad, top, unit_lower
from ..portable import Implementation
from ..signatures import AUGMENTED, AUGMENTED_PUSHFORWARD
from ..steps import Steps
from .large import singular_bounds


class _QR(NamedTuple):
    Y: Tensor
    tau: Tensor
    R: Tensor

    def apply(self, C: Tensor, adjoint: bool = False) -> Tensor:
        return torch.ormqr(self.Y, self.tau, C, transpose=adjoint) if self.tau.numel() else C

    def divide(self, steps: Steps, C: Tensor, adjoint: bool = False) -> Tensor:
        """`R^-1 C` or `R^-H C`."""
        return steps.divide(C.mH, self.R, not adjoint).mH


def _factor(A: Tensor) -> _QR:
    packed, tau = torch.geqrf(A)
    return _QR(unit_lower(packed), tau, top(packed, A.shape[-1]).triu())


class _System(NamedTuple):
    """`B^H = Q_B R_B`, and `A Q_B = [A1, Q R]`."""

    A1: Tensor
    constraints: _QR
    objective: _QR

    def packed(self) -> Tensor:
        first, second = self.constraints, self.objective
        side = max(first.R.shape[-1], second.R.shape[-1])
        rows = (
            [self.A1, second.Y],
            [pad(R, side, R.shape[-1]) for R in (first.R, second.R)],
            [first.tau.conj().unsqueeze(-2), second.tau.conj().unsqueeze(-2)],
        )
        return torch.cat([*(torch.cat(row, -1) for row in rows), first.Y.mH], -2)

    def solve(self, steps: Steps, b: Any, g: Any, d: Any) -> tuple[Tensor, Tensor, Tensor]:
        """r, x and l. An absent side is zero."""
        (A1, first, second), like = self, next(X for X in (b, g, d) if X is not None)
        (m, p), q = A1.shape[-2:], second.R.shape[-1]
        b, g, d = (
            like.new_zeros((*like.shape[:-2], rows, like.shape[-1])) if X is None else X
            for X, rows in ((b, m), (g, p + q), (d, p))
        )
        y1 = first.divide(steps, d, adjoint=True)
        g1, g2 = first.apply(g, adjoint=True).split([p, q], -2)
        c1, c2 = second.apply(b - A1 @ y1, adjoint=True).split([q, m - q], -2)
        in_range = second.divide(steps, g2, adjoint=True)
        r = second.apply(torch.cat([in_range, c2], -2))
        x = first.apply(torch.cat([y1, second.divide(steps, c1 - in_range)], -2))
        return r, x, first.divide(steps, g1 - A1.mH @ r)


def _unpacked(factors: Tensor, p: int) -> _System:
    q = factors.shape[-1] - p
    m = factors.shape[-2] - max(p, q) - p - 1
    A, R, tau, Y = factors.split([m, max(p, q), 1, p], -2)
    tau = tau.squeeze(-2).conj().resolve_conj()
    constraints = _QR(Y.mH.resolve_conj(), tau[..., :p], R[..., :p, :p])
    return _System(A[..., :p], constraints, _QR(A[..., p:], tau[..., p:], R[..., :q, p:]))


def _augmented(
    steps: Steps, A: Tensor, B: Tensor, b: Any, g: Any, d: Any, *options: Any
) -> tuple[Tensor, ...]:
    (noise, rtol, underflow, _, _), with_factors = options
    n, p = A.shape[-1], B.shape[-2]
    constraints = _factor(B.mH)
    rotated = constraints.apply(A.mH, adjoint=True).mH
    system = _System(rotated[..., :p], constraints, _factor(rotated[..., p:]))
    growth, least, largest = singular_bounds(steps, constraints.R)
    size = torch.linalg.vector_norm(A, dim=-2, keepdim=True).amax(-1, keepdim=True)
    regular = (growth < 1 / noise) & (least > underflow) & (largest.maximum(size) * underflow < 1)
    if p < n:
        regular &= singular_bounds(steps, system.objective.R)[1] > underflow + size * rtol
    r, x, l = system.solve(steps, b, g, d)
    squares = squared_norms(r[..., :0, :] if b is None else r).unsqueeze(-2)
    nothing = A[..., :0, :0]
    if b is not None and not with_factors:
        r = l = nothing
    factors = system.packed() if with_factors else nothing
    return r, x, l, squares.to(A.dtype), regular.to(A.dtype), factors


def _resolve(steps: Steps, factors: Tensor, *others: Any) -> tuple[Tensor, ...]:
    *solution, b, g, d, _, p = others
    assert all(X is None for X in solution), "tangents of the matrices take the rule"
    return *_unpacked(factors, p).solve(steps, b, g, d), factors[..., :0, :0]


IN_STEPS: dict[str, Implementation] = {
    AUGMENTED.name: _augmented,
    AUGMENTED_PUSHFORWARD.name: _resolve,
}

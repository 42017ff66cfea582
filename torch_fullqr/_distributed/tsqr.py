"""Least squares with rows split over processes, by TSQR (Demmel, Grigori, Hoemmen, Langou 2012).

Each rank factors its rows, and only the triangles travel. Vectors with an entry per row stay
split. Those with an entry per column are summed over the ranks on the way into a solve, and are
the same on every rank on the way out.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends.rank import warn_of_tiny_columns
from .._ops.base.arithmetic import matmul
from .._ops.base.fused import on_values
from .._ops.base.operator import Optionals, Tensors, or_zeros
from .._ops.general import Factored, Solve, Truncate, compressed, truncated
from .._rules.least_squares import Solver, least_pivot, solve_pullback
from .._rules.triangular import identity, pad
from .collectives import from_first, gather, total


class _SplitSolve(Solve):
    """`Solve` with the group as a last argument. Its collectives keep it out of the library."""

    @classmethod
    def call(cls, *arguments: Any) -> Tensors:
        return cls.apply(*arguments)

    @classmethod
    def forward(cls, *arguments: Any) -> Tensors:
        A, Q, T, Z, B, adjoint, group = arguments
        if adjoint:
            return Solve.call(A, Q, T, Z, total(B, group), True)
        W = total(matmul(Q.mH, B), group)
        I = identity(T, *T.shape[-2:]).expand(T.shape)
        residual = B - matmul(Q, W)
        residual = residual - matmul(Q, total(matmul(Q.mH, residual), group))  # for heavy rows
        return Solve.call(A, I, T, Z, W, False)[0], residual

    @classmethod
    def solver(cls, saved: Sequence[Any]) -> Solver:
        _, _, A, Q, T, Z, adjoint, group = saved
        return Solver(
            lambda B: cls.call(A, Q, T, Z, B, adjoint, group),
            lambda C: cls.call(A.mH, Z, T, Q, C, not adjoint, group),
            matmul,
            least_pivot(T),
            column_share=lambda X: X if adjoint else X / group.size(),
            row_share=lambda X: X / group.size() if adjoint else X,
        )

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        # Every rank must make the same collectives, whichever outputs its own loss uses.
        G_X, G_residual = map(or_zeros, cotangents, saved)
        G_A, G_B = solve_pullback(cls.solver(saved), saved[0], saved[1], G_X, G_residual, needed[0])
        return G_A, None, None, None, G_B


class _SplitFactored(Factored):
    group: Any

    def _solve(self, matrices: list[Tensor], B: Tensor) -> tuple[Tensor, Tensor]:
        X, residual = _SplitSolve.call(*matrices, B, self.adjoint, self.group)
        return X, residual


def split_factored(
    A: Tensor, rtol: float | None, group: Any, rows: list[int], warns: bool = False
) -> Factored:
    """Factor the matrix of which each rank has `rows[rank]` rows, and this one has A."""
    n = A.shape[-1]
    local, R = compressed(A, rtol)
    heights = [min(count, n) for count in rows]
    triangles = zip(gather(pad(R, n, n), group), heights, strict=True)
    stacked = torch.cat([triangle[..., :height, :] for triangle, height in triangles], -2)
    # Processors may round differently, so all take the first rank's factors and rank decision.
    factors = Truncate.call(stacked, None, rtol, sum(rows))
    flat = from_first(torch.cat([X.flatten() for X in factors]), group)
    parts = flat.split([X.numel() for X in factors])
    Q, T, Z, rank, kept = (part.view(X.shape) for part, X in zip(parts, factors, strict=True))
    if rtol:
        A = truncated(A, kept, lambda M, rtol: split_factored(M, rtol, group, rows))
    elif warns and rtol is None:
        on_values(warn_of_tiny_columns, lambda _: None, stacked)
    result = _SplitFactored(A, matmul(local, Q.split(heights, -2)[group.rank()]), T, Z, rank, False)
    result.group = group
    return result

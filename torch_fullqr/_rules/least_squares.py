"""Derivatives of `X = A^+ B` and of the residual `B - A X` at constant rank.

These are (4.12) and (4.2) of Golub and Pereyra (1973). They reach A through its solver alone, so
they reuse the factorization, form no m x m matrix, and can be differentiated again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Solver(NamedTuple):
    """Differentiable maps of one matrix A."""

    solve: Callable[[Tensor], tuple[Tensor, ...]]  # B -> A^+ B, (I - A A^+) B
    solve_adjoint: Callable[[Tensor], tuple[Tensor, ...]]  # C -> A^+H C, (I - A^+ A) C
    matmul: Callable[[Tensor, Tensor], Tensor]
    # About the least singular value. `A^+H X` has its square as a divisor, and could overflow where
    # it is to be multiplied by zero.
    unit: Tensor
    # Across processes one side's inputs are summed, so an output fed back in is first divided.
    column_share: Callable[[Tensor], Tensor] = lambda X: X
    row_share: Callable[[Tensor], Tensor] = lambda X: X


def least_pivot(T: Tensor) -> Tensor:
    """Of a constant triangular factor, apart from its ones beyond the rank, as a 1 x 1 matrix."""
    if T.shape[-1] == 0:
        return T.real.new_ones(())
    pivots = T.diagonal(dim1=-2, dim2=-1).abs()
    return pivots.where(pivots != 1, pivots.amax(-1, keepdim=True)).amin(-1)[..., None, None]


def _lift(solver: Solver) -> Tensor:
    """Moves a factor between the residual and `(A^H A)^+`, which underflows for a huge A."""
    unit = solver.unit
    return torch.where(unit > torch.finfo(unit.dtype).tiny ** -0.25, unit, 1)


def solve_pushforward(
    solver: Solver, X: Tensor, residual: Tensor, dA: Tensor | None, dB: Tensor | None
) -> tuple[Tensor, ...]:
    """`dX` and the tangent of the residual."""
    if dA is None:
        assert dB is not None
        return solver.solve(dB)
    lift = _lift(solver)
    W = solver.solve_adjoint(solver.matmul(dA.mH, residual / lift))[0] * lift
    V, _ = solver.solve_adjoint(solver.column_share(X) * solver.unit)
    _, in_null_space = solver.solve_adjoint(solver.matmul(dA.mH, V))
    E = solver.row_share(W) - solver.matmul(dA, X)
    dX, outside = solver.solve(E if dB is None else E + dB)
    return dX + in_null_space / solver.unit, outside - W


def solve_pullback(
    solver: Solver,
    X: Tensor,
    residual: Tensor,
    G_X: Tensor | None,
    G_residual: Tensor | None,
    wants_A: bool,
) -> tuple[Tensor | None, Tensor]:
    """`G_A` and `G_B`. One cotangent may be absent."""
    left, right = [], []  # G_A is the sum of their outer products
    lift = _lift(solver)
    if G_X is None:
        assert G_residual is not None
        F, outside = solver.solve(-G_residual * lift)
        G_B = -outside / lift
    else:
        G_B, in_null_space = solver.solve_adjoint(G_X)
        if not wants_A and G_residual is None:
            return None, G_B
        H = solver.row_share(G_B)
        F, outside = solver.solve((H if G_residual is None else H - G_residual) * lift)
        if G_residual is not None:
            G_B = G_B - outside / lift
        left.append(solver.solve_adjoint(solver.column_share(X) * solver.unit)[0])
        right.append(in_null_space / solver.unit)
    if not wants_A:
        return None, G_B
    L, R = (
        torch.cat([G_B.mT, (residual / lift).mT, *(V.mT for V in left)], -2),
        torch.cat([-X, F, *right], -1),
    )
    return solver.matmul(R.conj(), L).mT, G_B  # transposed, to come out by rows


def transposed_pullback(solver: Solver, X: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    """`solve_pullback` as its kernel gives it: `G_A^T`, with no entries if unwanted, and `G_B`."""
    G_A, G_B = solve_pullback(solver, X, *others)
    return X.new_empty((*X.shape[:-2], 0, 0)) if G_A is None else G_A.mT, G_B

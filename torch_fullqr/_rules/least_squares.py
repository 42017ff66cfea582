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
    """Of a constant triangular factor, as a 1 x 1 matrix."""
    if T.shape[-1] == 0:
        return T.real.new_ones(())
    return T.diagonal(dim1=-2, dim2=-1).abs().amin(-1)[..., None, None]


def weighted(A: Tensor, B: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """With each row times its weight. B may be a vector, and the weights are one."""
    if weights is None:
        return A, B
    return A * weights.unsqueeze(-1), B * (weights.unsqueeze(-1) if B.ndim == A.ndim else weights)


def with_ridge(A: Tensor, B: Tensor, ridge: Tensor | None) -> tuple[Tensor, Tensor]:
    """With the penalty `sum(ridge_j |X_j|^2)` as rows of its own. B may be a vector."""
    if ridge is None:
        return A, B
    more = (0, 0, 0, A.shape[-1]) if B.ndim == A.ndim else (0, A.shape[-1])
    return torch.cat([A, ridge.sqrt().diag_embed()], -2), torch.nn.functional.pad(B, more)


def plus(X: Any, Y: Any) -> Any:
    """The sum, where None stands for zero."""
    return Y if X is None else X if Y is None else X + Y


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
    G_squares: Tensor | None = None,
) -> tuple[Tensor | None, Tensor]:
    """`G_A` and `G_B`. Any two cotangents may be absent. That of the squares is a row."""
    # X is optimal, so the squares need no solve.
    by_squares = None if G_squares is None else residual * (2 * G_squares)
    if G_X is None and G_residual is None:
        assert by_squares is not None
        return solver.matmul(-X.conj(), by_squares.mT).mT if wants_A else None, by_squares
    left, right = [], []  # G_A is the sum of their outer products
    lift = _lift(solver)
    if G_X is None:
        assert G_residual is not None
        F, outside = solver.solve(-G_residual * lift)
        G_B = -outside / lift
    else:
        G_B, in_null_space = solver.solve_adjoint(G_X)
        if not wants_A and G_residual is None:
            return None, plus(G_B, by_squares)
        H = solver.row_share(G_B)
        F, outside = solver.solve((H if G_residual is None else H - G_residual) * lift)
        if G_residual is not None:
            G_B = G_B - outside / lift
        left.append(solver.solve_adjoint(solver.column_share(X) * solver.unit)[0])
        right.append(in_null_space / solver.unit)
    G_B = plus(G_B, by_squares)
    if not wants_A:
        return None, G_B
    L, R = (
        torch.cat([G_B.mT, (residual / lift).mT, *(V.mT for V in left)], -2),
        torch.cat([-X, F, *right], -1),
    )
    return solver.matmul(R.conj(), L).mT, G_B  # transposed, to come out by rows


def squares_pushforward(residual: Tensor, change: Tensor) -> Tensor:
    """As a real row: the tangent of the squares, given that of the residual or of `B - A X`."""
    return 2 * (residual.conj() * change).real.sum(-2, keepdim=True)


def transposed_pullback(solver: Solver, X: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    """`solve_pullback` as its kernel gives it: `G_A^T`, with no entries if unwanted, and `G_B`."""
    G_A, G_B = solve_pullback(solver, X, *others)
    return X.new_empty((*X.shape[:-2], 0, 0)) if G_A is None else G_A.mT, G_B

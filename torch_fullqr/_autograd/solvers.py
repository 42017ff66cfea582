"""The operators that reveal rank and solve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algorithms import rank
from .._backends import select
from .._backends.signatures import DECOMPOSE, SOLVE, SOLVE_PULLBACK, Kernel
from .._base.tolerances import LIKE_SIZE, rank_rule
from .._rules import least_squares as rules
from .arithmetic import matmul
from .fused import Fused
from .operator import Constant, Operator, Optionals, Tensors


class OrderColumns(Constant):
    """`A, rtol -> order, rank`."""

    kernel = Kernel(
        "order_columns",
        "Tensor A, float? rtol",
        "order, rank",
        lambda A, _: ((A.shape[-1], 1), (1, 1)),
    )
    evaluate = staticmethod(rank.order_columns)


class Truncate(Constant):
    """`A, most, rtol, rows ->` a `Decomposition`. `_factors.factored` explains the arguments."""

    kernel = Kernel(
        "truncate",
        "Tensor A, Tensor? most, float? rtol, int rows",
        "Q, T, Z, rank, kept",
        DECOMPOSE.shapes,
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, most, rtol, rows = arguments
        rule = rank_rule(A.dtype, *A.shape[-2:], rtol, rows)
        return select.run(DECOMPOSE, (A, most, rule))[: len(cls.kernel.outputs)]


class Decompose(Truncate):
    """The same without the columns that are kept."""

    kernel = Kernel(
        "decompose",
        Truncate.kernel.arguments,
        "Q, T, Z, rank",
        lambda A, *_: DECOMPOSE.shapes(A)[:4],
    )


class Solve(Operator):
    """`A, Q, T, Z, B, adjoint -> A^+ B, B - A A^+ B`, where A is `Q T Z^H` or `Q T^H Z^H`.

    The values come from the factors. A is there to receive the derivative.
    """

    kernel = Kernel(
        "solve",
        "Tensor A, Tensor Q, Tensor T, Tensor Z, Tensor B, bool adjoint",
        "X, residual",
        lambda _, *arguments: SOLVE.shapes(*arguments),
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(SOLVE, (*arguments[1:], LIKE_SIZE))

    @staticmethod
    def saved(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        A, Q, T, Z, _, *options = arguments
        return *outputs, A, Q, T, Z, *options

    @classmethod
    def solver(cls, saved: Sequence[Any]) -> rules.Solver:
        """The maps that the rules need."""
        _, _, A, Q, T, Z, adjoint = saved
        return rules.Solver(
            lambda B: cls.call(A, Q, T, Z, B, adjoint),
            lambda C: cls.call(A.mH, Z, T, Q, C, not adjoint),
            matmul,
            rules.least_pivot(T),
        )

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        X, residual, *factors, adjoint = saved
        G_A, G_B = SolvePullback.call(*factors, X, residual, *cotangents, adjoint, needed[0])
        return G_A.mT if needed[0] else None, None, None, None, G_B

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        X, residual = saved[:2]
        return rules.solve_pushforward(cls.solver(saved), X, residual, tangents[0], tangents[4])


class SolvePullback(Fused):
    """`A, Q, T, Z, X, residual, G_X, G_residual, adjoint, wants_A -> G_A^T, G_B`."""

    kernel = Kernel(
        "solve_pullback",
        "Tensor A, Tensor Q, Tensor T, Tensor Z, Tensor X, Tensor residual, Tensor? G_X, "
        "Tensor? G_residual, bool adjoint, bool wants_A",
        "G_A_transposed, G_B",
        lambda _, *arguments: SOLVE_PULLBACK.shapes(*arguments),
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(SOLVE_PULLBACK, (*arguments[1:-1], LIKE_SIZE, arguments[-1]))

    @staticmethod
    def rule(*arguments: Any) -> Tensors:
        *factors, X, residual, G_X, G_residual, adjoint, wants_A = arguments
        solver = Solve.solver((X, residual, *factors, adjoint))
        return rules.transposed_pullback(solver, X, residual, G_X, G_residual, wants_A)


def as_integers(column: Tensor) -> Tensor:
    """Ranks or positions, which kernels hold as a column of the matrix's dtype."""
    return column.real.squeeze(-1).to(torch.int64)

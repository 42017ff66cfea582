"""The operators that reveal rank and solve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algorithms import rank
from .._backends import select
from .._backends.signatures import SOLVE, Kernel
from .._base.tolerances import LIKE_SIZE
from .._rules import least_squares as rules
from .operator import Constant, Operator, Optionals, Tensors
from .products import matmul


class OrderColumns(Constant):
    """`A, rtol -> order, rank`."""

    kernel = Kernel(
        "order_columns", "Tensor A, float? rtol", 2, lambda A, _: ((A.shape[-1], 1), (1, 1))
    )
    evaluate = staticmethod(rank.order_columns)


class Decompose(Constant):
    """`A, most, rtol, rows -> Q, T, Z, rank`."""

    kernel = Kernel(
        "decompose",
        "Tensor A, Tensor? most, float? rtol, int rows",
        4,
        lambda A, *_: rank.decomposition_shapes(A)[:4],
    )
    evaluate = staticmethod(lambda *arguments: rank.decompose(*arguments)[:4])


class Truncate(Constant):
    """`Decompose`, and which columns of A span what the rank keeps."""

    kernel = Kernel("truncate", Decompose.kernel.arguments, 5, rank.decomposition_shapes)
    evaluate = staticmethod(rank.decompose)


class Solve(Operator):
    """`A, Q, T, Z, B, adjoint -> A^+ B, B - A A^+ B`, where A is `Q T Z^H` or `Q T^H Z^H`.

    The values come from the factors. A is there to receive the derivative.
    """

    kernel = Kernel(
        "solve",
        "Tensor A, Tensor Q, Tensor T, Tensor Z, Tensor B, bool adjoint",
        2,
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
        G_X, G_residual = cotangents
        X, residual = saved[:2]
        G_A, G_B = rules.solve_pullback(cls.solver(saved), X, residual, G_X, G_residual, needed[0])
        return G_A, None, None, None, G_B

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        X, residual = saved[:2]
        return rules.solve_pushforward(cls.solver(saved), X, residual, tangents[0], tangents[4])


def as_integers(column: Tensor) -> Tensor:
    """Ranks or positions, which kernels hold as a column of the matrix's dtype."""
    return column.real.squeeze(-1).to(torch.int64)

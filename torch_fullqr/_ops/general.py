"""The complete orthogonal decomposition and its solve, which have every derivative at any rank."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import rank, select
from .._backends.kernel import Kernel
from .._backends.signatures import DECOMPOSE, SOLVE, SOLVE_PULLBACK
from .._base.folding import Folding
from .._base.tolerances import LIKE_SIZE, rank_rule
from .._rules import least_squares as rules
from .base.arithmetic import matmul
from .base.fused import Fused
from .base.operator import Constant, Operator, Optionals, Tensors, may_be_differentiated


class OrderColumns(Constant):
    """`A, rtol -> order, rank`."""

    kernel = Kernel(
        "order_columns",
        "Tensor A, float? rtol",
        "order, rank",
        lambda A, _: ((A.shape[-1], 1), (1, 1)),
    )

    @staticmethod
    def evaluate(A: Tensor, rtol: float | None) -> Tensors:
        return rank.order_columns(A, rank_rule(A.dtype, *A.shape[-2:], rtol))


class Truncate(Constant):
    """`A, most, rtol, rows ->` a `Decomposition`. `factored` explains the arguments."""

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
        return select.run(DECOMPOSE, (A, most, None, rule))[: len(cls.kernel.outputs)]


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

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        A, Q, T, Z, _, *options = arguments
        return *outputs, A, Q, T, Z, *options

    @classmethod
    def solver(cls, saved: Sequence[Any]) -> rules.Solver:
        """The maps that the rules need."""
        _, _, A, Q, T, Z, adjoint = saved
        return Factored(A, Q, T, Z, adjoint=adjoint).solver()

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


class Factored:
    """`A = Q T Z^H`, or `Q T^H Z^H` if `adjoint`. `rank` holds 1 x 1 matrices of A's dtype."""

    def __init__(
        self, A: Tensor, Q: Tensor, T: Tensor, Z: Tensor, rank: Any = None, adjoint: bool = False
    ) -> None:
        self.A, self.Q, self.T, self.Z, self.rank, self.adjoint = A, Q, T, Z, rank, adjoint

    def transposed(self) -> "Factored":
        """The conjugate transpose."""
        return Factored(self.A.mH, self.Z, self.T, self.Q, self.rank, not self.adjoint)

    def solve(self, B: Tensor) -> tuple[Tensor, Tensor]:
        """`A^+ B` and `B - A A^+ B`, for batch shapes that broadcast."""
        folding = Folding(self.A, B)
        matrices = [folding.matrix(M) for M in (self.A, self.Q, self.T, self.Z)]
        X, residual = self._solve(matrices, folding.sides)
        return folding.restore(X), folding.restore(residual)

    def solver(self) -> rules.Solver:
        """The maps that the rules need."""
        return rules.Solver(self.solve, self.transposed().solve, matmul, rules.least_pivot(self.T))

    def _solve(self, matrices: list[Tensor], B: Tensor) -> tuple[Tensor, Tensor]:
        X, residual = Solve.call(*matrices, B, self.adjoint)
        return X, residual


def factored(A: Tensor, rtol: float | None = None, most: Tensor | None = None) -> Factored:
    """Factor a matrix, to a rank of at most `most`. What that leaves out must be rounding error."""
    Q, T, Z, found = Decompose.call(A, most, rtol, 0)
    return Factored(A, Q, T, Z, found)


def compressed(A: Tensor, rtol: float | None) -> tuple[Tensor, Tensor]:
    """Constants with `A = Q S`, for some rows of a matrix that is to be factored with `rtol`.

    S has `min(m, n)` rows. A plain QR could lose light rows, and on repeated ones leave more noise
    than the rank allows.
    """
    Q, T, Z, _ = Decompose.call(A, None, None if rtol is None else 0.0, 0)
    return Q, matmul(T, Z.mH)


class Truncation:
    """`matrix` is A, projected onto its columns that are `kept`.

    It keeps its rank however A changes, so the rules at constant rank are exact for it.
    """

    def __init__(
        self, A: Tensor, kept: Tensor, factor: Callable[[Tensor, float], Factored] = factored
    ) -> None:
        self._kept, self._columns = kept.mT, factor(A * kept.mT, 0.0)
        self._solved = self._columns.solve(A)
        self.matrix = A - self._solved[1] * (1 - self._kept)

    def pullback(self, G: Tensor) -> Tensor:
        """From the cotangent of `matrix`, that of A."""
        G_cut = G * (self._kept - 1)
        G_K, G_A = rules.solve_pullback(self._columns.solver(), *self._solved, None, G_cut, True)
        assert G_K is not None
        return G + G_A + G_K * self._kept

    def pushforward(self, dA: Tensor) -> Tensor:
        """The tangent of `matrix`."""
        _, dcut = rules.solve_pushforward(
            self._columns.solver(), *self._solved, dA * self._kept, dA
        )
        return dA - dcut * (1 - self._kept)


def truncated(
    A: Tensor, kept: Tensor, factor: Callable[[Tensor, float], Factored] = factored
) -> Tensor:
    """The matrix of that `Truncation`, or A itself if it is to receive no derivative."""
    return Truncation(A, kept, factor).matrix if may_be_differentiated(A) else A

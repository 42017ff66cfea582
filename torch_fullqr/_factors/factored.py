"""A matrix that has been factored once, for any number of differentiable solves."""

from collections.abc import Callable
from math import prod

import torch
from torch import Tensor

from .._autograd.arithmetic import matmul
from .._autograd.operator import is_tracked
from .._autograd.solvers import Decompose, Solve, Truncate
from .._base.arguments import batch_shape, expand
from .._base.torch_private import exporting, is_free_to_read, transform_active


class Folding:
    """Gives A and B one batch shape. Axes along which A repeats become columns of `sides`.

    So A is factored once, and its gradient is not held for each repetition.
    """

    def __init__(self, A: Tensor, B: Tensor) -> None:
        self.batch = batch = batch_shape("solve", A=A, B=B)
        self.sides = B = expand(B, batch)
        own = (1,) * (B.ndim - A.ndim) + tuple(A.shape[:-2])
        self._shared = [axis for axis in range(len(batch)) if own[axis] != batch[axis]]
        if self._shared:
            self._kept = [batch[axis] for axis in range(len(batch)) if axis not in self._shared]
            self._columns = [B.shape[-1], *(batch[axis] for axis in self._shared)]
            self._last = list(range(-len(self._shared), 0))
            moved = B.movedim(self._shared, self._last)
            self.sides = moved.reshape(*self._kept, B.shape[-2], prod(self._columns))

    def matrix(self, M: Tensor) -> Tensor:
        """A, or another matrix with its batch shape, with that of `sides`."""
        return M.reshape(*self._kept, *M.shape[-2:]) if self._shared else expand(M, self.batch)

    def restore(self, X: Tensor) -> Tensor:
        """A result with a column for each of `sides`, with the whole batch shape."""
        if not self._shared:
            return X
        return X.reshape(*X.shape[:-1], *self._columns).movedim(self._last, self._shared)


class Factored:
    """`A = Q T Z^H`, or `Q T^H Z^H` if `adjoint`. `rank` holds 1 x 1 matrices of A's dtype."""

    def __init__(
        self, A: Tensor, Q: Tensor, T: Tensor, Z: Tensor, rank: Tensor, adjoint: bool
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

    def _solve(self, matrices: list[Tensor], B: Tensor) -> tuple[Tensor, Tensor]:
        X, residual = Solve.call(*matrices, B, self.adjoint)
        return X, residual


def factored(
    A: Tensor, rtol: float | None = None, most: Tensor | None = None, rows: int = 0
) -> Factored:
    """Factor a validated matrix, to a rank of at most `most`.

    What `most` leaves out must be rounding error; otherwise use `truncated`. If A was shortened,
    `rows` has its former height.
    """
    if rtol:
        return truncated(A, rtol, most)
    Q, T, Z, rank = Decompose.call(A, most, rtol, rows)
    return Factored(A, Q, T, Z, rank, False)


def compressed(A: Tensor, rtol: float | None) -> tuple[Tensor, Tensor]:
    """Constants with `A = Q S`, for some rows of a matrix that is to be factored with `rtol`.

    S has `min(m, n)` rows. A plain QR could lose light rows, and on repeated ones leave more noise
    than the rank allows.
    """
    Q, T, Z, _ = Decompose.call(A, None, None if rtol is None else 0.0, 0)
    return Q, matmul(T, Z.mH)


def truncated(A: Tensor, rtol: float | None, most: Tensor | None) -> Factored:
    """Factor the matrix that is left when a part of A is cut off."""
    Q, T, Z, rank, kept = Truncate.call(A, most, rtol, 0)
    return Factored(after_truncation(A, kept, lambda M: factored(M, 0.0)), Q, T, Z, rank, False)


def after_truncation(A: Tensor, kept: Tensor, factor: Callable[[Tensor], Factored]) -> Tensor:
    """A, projected onto the columns that are `kept`, if it is to receive a derivative.

    That matrix keeps its rank however A changes, so the rules at constant rank are exact for it.
    """
    # A recorded graph may be differentiated later.
    if not (transform_active() or is_tracked(A) or exporting() or torch.jit.is_tracing()):
        return A
    if not torch.compiler.is_compiling() and is_free_to_read(kept) and kept.all():
        return A
    return A - factor(A * kept.mT).solve(A)[1] * (1 - kept.mT)


def times(A: Tensor, X: Tensor) -> Tensor:
    """`A @ X`, for batch shapes that broadcast."""
    batch = batch_shape("times", A=A, X=X)
    return matmul(expand(A, batch), expand(X, batch))

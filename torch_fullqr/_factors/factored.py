"""A matrix that has been factored once, for any number of differentiable solves."""

from collections.abc import Callable
from math import prod

import torch
from torch import Tensor

from .._autograd.products import matmul
from .._autograd.solvers import Decompose, Solve, Truncate
from .._base.arguments import batch_shape, expand
from .._base.torch_private import exporting, forward_mode_active, is_free_to_read, transform_active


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
        matrices = [self.A, self.Q, self.T, self.Z]
        batch = batch_shape("solve", A=self.A, B=B)
        B = expand(B, batch)
        own = (1,) * (B.ndim - self.A.ndim) + tuple(self.A.shape[:-2])
        shared = [axis for axis in range(len(batch)) if own[axis] != batch[axis]]
        if not shared:
            return self._solve([expand(M, batch) for M in matrices], B)

        # Axes along which A repeats become columns, so that its gradient is not held for each.
        kept = [batch[axis] for axis in range(len(batch)) if axis not in shared]
        columns = [B.shape[-1], *(batch[axis] for axis in shared)]
        last = list(range(-len(shared), 0))
        folded = B.movedim(shared, last).reshape(*kept, B.shape[-2], prod(columns))
        X, residual = self._solve([M.reshape(*kept, *M.shape[-2:]) for M in matrices], folded)
        X, residual = (M.reshape(*M.shape[:-1], *columns) for M in (X, residual))
        return X.movedim(last, shared), residual.movedim(last, shared)

    def _solve(self, matrices: list[Tensor], B: Tensor) -> tuple[Tensor, Tensor]:
        X, residual = Solve.call(*matrices, B, self.adjoint)
        return X, residual


def factored(A: Tensor, rtol: float | None = None, most: Tensor | None = None) -> Factored:
    """Factor a validated matrix, to a rank of at most `most`.

    What `most` leaves out must be rounding error; otherwise use `truncated`.
    """
    if rtol:
        return truncated(A, rtol, most)
    Q, T, Z, rank = Decompose.call(A, most, rtol, 0)
    return Factored(A, Q, T, Z, rank, False)


def truncated(A: Tensor, rtol: float | None, most: Tensor | None) -> Factored:
    """Factor the matrix that is left when a part of A is cut off."""
    Q, T, Z, rank, kept = Truncate.call(A, most, rtol, 0)
    return Factored(after_truncation(A, kept, lambda M: factored(M, 0.0)), Q, T, Z, rank, False)


def after_truncation(A: Tensor, kept: Tensor, factor: Callable[[Tensor], Factored]) -> Tensor:
    """A, projected onto the columns that are `kept`, if it is to receive a derivative.

    That matrix keeps its rank however A changes, so the rules at constant rank are exact for it.
    """
    tracked = (A.requires_grad and torch.is_grad_enabled()) or forward_mode_active()
    # A recorded graph may be differentiated later.
    if not (tracked or transform_active() or exporting() or torch.jit.is_tracing()):
        return A
    if not torch.compiler.is_compiling() and is_free_to_read(kept) and kept.all():
        return A
    return A - factor(A * kept.mT).solve(A)[1] * (1 - kept.mT)


def times(A: Tensor, X: Tensor) -> Tensor:
    """`A @ X`, for batch shapes that broadcast."""
    batch = batch_shape("times", A=A, X=X)
    return matmul(expand(A, batch), expand(X, batch))

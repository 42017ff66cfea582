"""Right-hand sides that share a matrix, as further columns of one problem."""

from math import prod

from torch import Tensor

from .arguments import batch_shape, expand


class Folding:
    """Gives A and B one batch shape. Axes along which A repeats become columns of `sides`.

    So A is factored once, and its gradient is not held for each repetition.
    """

    def __init__(self, A: Tensor, B: Tensor) -> None:
        self.batch = batch = batch_shape("solve", A=A, B=B)
        self.sides = B = expand(B, batch)
        own = (1,) * (B.ndim - A.ndim) + tuple(A.shape[:-2])
        self._shared = [axis for axis in range(len(batch)) if own[axis] != batch[axis]]
        self.folds = bool(self._shared)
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

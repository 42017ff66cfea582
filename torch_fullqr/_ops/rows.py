"""The rows of a least-squares problem that is all in this process."""

from torch import Tensor

from .._backends.least_squares import Options
from .._base.folding import Folding
from .least_squares import LeastSquares


class Rows:
    """`counts` has the number of rows on each rank. `Ranks` is the same for several."""

    def __init__(self, counts: list[int]) -> None:
        self.counts = counts

    def solve(
        self,
        A: Tensor,
        B: Tensor,
        options: Options,
        ridge: Tensor | None = None,
        for_loss: bool = False,
    ) -> tuple[Tensor, ...]:
        """The operator's X, residual, squares and rank, for batch shapes that broadcast.

        The squares are a row, and each A is factored once. Every rank has the same `ridge`, a
        vector. `for_loss` says that only the squares are expected to be differentiated.
        """
        folding = Folding(A, B)
        M = folding.matrix(A)
        ridge = ridge if ridge is None else ridge.expand(*M.shape[:-2], -1)
        X, residual, squares, rank = self._solve(M, folding.sides, options, ridge, for_loss)
        if options.with_residual:
            residual = folding.restore(residual)
        if rank.shape != folding.batch:
            rank = rank.reshape(A.shape[:-2]).expand(folding.batch).contiguous()
        return folding.restore(X), residual, folding.restore(squares.unsqueeze(-2)), rank

    def total(self, X: Tensor) -> Tensor:
        """The differentiable sum over the ranks."""
        return X

    def _solve(
        self, A: Tensor, B: Tensor, options: Options, ridge: Tensor | None, for_loss: bool
    ) -> tuple[Tensor, ...]:
        (count,) = self.counts  # passed only if A was shortened, since a graph would fix its value
        options = options._replace(rows=count) if count > A.shape[-2] else options
        call = LeastSquares.call_sparingly if for_loss else LeastSquares.call
        return call(A, B, None, ridge, *options)[:4]

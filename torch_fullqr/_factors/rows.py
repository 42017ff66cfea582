"""The rows of a least-squares problem that is all in this process."""

from torch import Tensor

from .factored import Factored, factored


class Rows:
    """`counts` has the number of rows on each rank. `Ranks` is the same for several."""

    are_local = True

    def __init__(self, counts: list[int]) -> None:
        self.counts = counts

    def factored(self, A: Tensor, rtol: float | None, added: int = 0) -> Factored:
        """Factor the whole matrix. Each rank may have `added` rows since they were counted."""
        (count,) = self.counts  # passed only if A was shortened, since a graph would fix its value
        return factored(A, rtol, None, count if count > A.shape[-2] else 0)

    def total(self, X: Tensor) -> Tensor:
        """The differentiable sum over the ranks."""
        return X

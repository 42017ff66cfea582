"""A least-squares problem whose rows come in batches, held in O(n^2) memory."""

import torch
from torch import Tensor

from .._base import tuning
from .._base.arguments import cast, real_dtype
from .._rules.norms import squared_norms
from .base.arithmetic import matmul
from .general import compressed


def _shortened(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    Q, S = compressed(A, None)
    C = matmul(Q.mH, B)
    return S, C, squared_norms(B - matmul(Q, C))


class Stream:
    """Takes rows of A and B with one dtype and batch shape. Nothing here has a derivative."""

    def __init__(self) -> None:
        self.rows = 0
        self._waiting: list[tuple[Tensor, Tensor]] = []
        self._waiting_rows = 0
        self._merged: tuple[Tensor, Tensor, Tensor] | None = None

    def add(self, A: Tensor, B: Tensor) -> None:
        """Append rows."""
        self.rows += A.shape[-2]
        self._waiting_rows += A.shape[-2]
        if self._waiting_rows < max(tuning.GATHERED_ROWS, tuning.GATHERED_PER_COLUMN * A.shape[-1]):
            self._waiting.append((A.clone(), B.clone()))  # the caller may reuse its buffers
        else:
            self._waiting.append((A, B))
            self._merge()

    def finish(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """A problem of at most n rows with the same solution, and what its squares lack."""
        if self._waiting:
            self._merge()
        assert self._merged is not None
        A, B, squares = self._merged
        return cast(A, dtype), cast(B, dtype), cast(squares, real_dtype(dtype))

    def _merge(self) -> None:
        A, B = (torch.cat(parts, -2) for parts in zip(*self._waiting, strict=True))
        self._waiting, self._waiting_rows = [], 0
        # In single precision a long stream would round its last batches away. MPS has no other.
        precise = A.dtype if A.is_mps else torch.promote_types(A.dtype, torch.float64)
        A, B, squares = _shortened(A, B)
        A, B, squares = cast(A, precise), cast(B, precise), cast(squares, real_dtype(precise))
        if self._merged is not None:
            old_A, old_B, old_squares = self._merged
            A, B, more = _shortened(torch.cat([old_A, A], -2), torch.cat([old_B, B], -2))
            squares = old_squares + squares + more
        self._merged = A, B, squares

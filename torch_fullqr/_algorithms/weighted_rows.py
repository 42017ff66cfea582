"""QR that keeps each row's own accuracy when some rows are far heavier than others.

That takes the heaviest rows in the pivot positions, and column pivoting (Cox and Higham 1998).
"""

import torch
from torch import Tensor

from .._base.tolerances import LIKE_SIZE
from .._rules.norms import magnitudes, squared_norms
from .._rules.triangular import restore_rows, take_columns
from . import steps


def _row_sizes(A: Tensor) -> Tensor:
    sizes = magnitudes(A)
    return steps.matmul(sizes, sizes.new_full((), 1 / A.shape[-1]).expand(A.mT[..., :1].shape))


def light_rows_matter(A: Tensor, Q: Tensor, lost: Tensor | int = 0) -> Tensor:
    """Whether light rows hold some direction of the range Q, of which `lost` more may be missing.

    Otherwise the errors that they get from the heavy rows are no worse than those rows' own.
    """
    sizes = _row_sizes(A)
    light = sizes < sizes.amax(-2, keepdim=True) / LIKE_SIZE
    found = torch.zeros_like(light[..., :1, :])
    if not light.any():
        return found
    light &= sizes > 0
    *matrices, rows = light[..., 0].nonzero(as_tuple=True)
    first = torch.zeros_like(rows)
    where, leverage = (*matrices, first, first), squared_norms(Q[(*matrices, rows)].mT)
    found[where] = True
    return found & (sizes.new_zeros(found.shape).index_put_(where, leverage, True) + lost >= 0.5)


class HeavyFirst:
    """`matrix` has A's heaviest rows in order, then A with zeros in their place if it is tall."""

    def __init__(self, A: Tensor) -> None:
        m, n = A.shape[-2:]
        self._rows, self._tall = _row_sizes(A).topk(min(m, n), -2).indices, m > n
        rows = self._rows.expand(*A.shape[:-2], -1, n)
        self.matrix = A.gather(-2, rows)
        if self._tall:
            self.matrix = torch.cat([self.matrix, A.scatter(-2, rows, 0)], -2)

    def for_pivoting(self) -> Tensor:
        """A matrix with the same pivots. A GPU has no quick way to pivot a tall one."""
        direct = steps.may_look(self.matrix) or not self._tall
        return self.matrix if direct else steps.qr(self.matrix, "r")[1]

    def restore(self, Q: Tensor) -> Tensor:
        """The rows of a factor Q of `matrix` in A's order."""
        k = self._rows.shape[-2]
        rest = Q[..., k:, :] if self._tall else Q
        return rest.scatter(-2, self._rows.expand(*Q.shape[:-2], k, k), Q[..., :k, :])


def compress(A: Tensor) -> tuple[Tensor, Tensor]:
    """`A = Q S`, with `min(m, n)` orthonormal columns in Q. S need not be triangular."""
    Q, R = steps.qr_for_rank(A)
    if A.numel() == 0:
        return Q, R
    weighted = light_rows_matter(A, Q) if steps.may_look(A) else None
    if weighted is not None and not weighted.any():
        return Q, R
    heavy = HeavyFirst(A)
    order = steps.largest_pivots_first(heavy.for_pivoting())
    stable, S = steps.qr(take_columns(heavy.matrix, order))
    stable, S = heavy.restore(stable), restore_rows(S.mT, order).mT
    return (stable, S) if weighted is None else (stable.where(weighted, Q), S.where(weighted, R))

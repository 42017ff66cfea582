"""QR that keeps each row's own accuracy when some rows are far heavier than others.

That takes row and column pivoting (Cox and Higham 1998).
"""

import torch
from torch import Tensor

from .._base.tolerances import LIKE_SIZE
from .._rules.norms import magnitudes, squared_norms
from .._rules.triangular import take_rows
from . import steps

# Pivot rows are sought among this many more of the heaviest than are needed.
_CANDIDATES = 1024


def _row_sizes(A: Tensor) -> Tensor:
    sizes = magnitudes(A)
    return steps.matmul(sizes, sizes.new_full((), 1 / A.shape[-1]).expand(A.mT[..., :1].shape))


def light_rows_matter(A: Tensor, Q: Tensor, lost: Tensor | int) -> Tensor:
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
    """`matrix` has A's pivot rows in order, then A with zeros in their place if it is tall.

    Sorting alone would leave a repeated heavy row in a pivot position, to be mixed into light ones.
    """

    def __init__(self, A: Tensor) -> None:
        m, n = A.shape[-2:]
        heaviest = _row_sizes(A).topk(min(m, n + _CANDIDATES), -2).indices.squeeze(-1)
        chosen = steps.largest_pivots_first(take_rows(A, heaviest).mT)[..., :n]
        self._rows, self._tall = heaviest.gather(-1, chosen).unsqueeze(-1), m > n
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

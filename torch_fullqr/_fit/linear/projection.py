"""The pivoted QR factorization of a basis, in shapes that do not depend on its rank."""

import torch
from torch import Tensor

from ..._factorizations.pivoted import order_columns
from ..._factorizations.reflectors import geqrf, ormqr
from ..._rules.triangular import identity, pad, restore_rows, take_columns
from .system import norm


def _equilibrate(Phi: Tensor) -> Tensor:
    """Unit columns, so that the pivots do not depend on units. Earlier ones win the ties."""
    sizes, n = norm(Phi, -2).unsqueeze(-2), Phi.shape[-1]
    handicap = torch.finfo(Phi.dtype).eps ** 0.5
    handicaps = torch.linspace(0, handicap, n, dtype=Phi.dtype, device=Phi.device)
    usable = sizes > torch.finfo(Phi.dtype).tiny  # the coefficient of a smaller one would overflow
    return Phi / (torch.where(usable, sizes, torch.inf) * (1 + handicaps))


class Projection:
    """`Phi[..., order] = Q R` on the live columns, which are independent and come first.

    R is n x n, with the identity in place of the other columns. Q is the product of as many
    reflectors as there are live columns, and is at least n x n: rows of zeros fill up Phi.
    """

    def __init__(self, Phi: Tensor) -> None:
        n = Phi.shape[-1]
        self._rows = max(Phi.shape[-2], n + 1)
        Phi = pad(Phi, self._rows, n)
        self.order, rank = order_columns(_equilibrate(Phi))
        in_range = torch.arange(self._rows, device=Phi.device) < rank.unsqueeze(-1)
        self._in_range, self.live = in_range.unsqueeze(-1), in_range[..., :n]
        self._packed, tau = geqrf(self.select(Phi))
        self._tau = tau * self.live
        self._identity = identity(Phi, n, n)
        R = self._packed[..., :n, :].triu()
        self.R = torch.where(self.live.unsqueeze(-2), R, self._identity)

    def select(self, A: Tensor) -> Tensor:
        """The columns of A in pivoted order, with zeros for those that are not live."""
        return take_columns(A, self.order) * self.live.unsqueeze(-2)

    def restore(self, X: Tensor) -> Tensor:
        """The rows of X, from pivoted order back to that of the columns of Phi."""
        return restore_rows(X, self.order)

    def independent(self) -> Tensor:
        """Which columns of Phi are live."""
        return self.restore(self.live.unsqueeze(-1)).squeeze(-1)

    def split(self, C: Tensor) -> tuple[Tensor, Tensor]:
        """`Q1^T C` in n rows, and `Q^T C` with zeros in place of that part."""
        C = ormqr(self._packed, self._tau, pad(C, self._rows, C.shape[-1]), transpose=True)
        return (C * self._in_range)[..., : self.R.shape[-1], :], C * ~self._in_range

    def solve(self, B: Tensor, transpose: bool = False) -> Tensor:
        """`R^-1 B` or `R^-T B`."""
        R = self.R.mT if transpose else self.R
        return torch.linalg.solve_triangular(R, B, upper=not transpose)

    def graph(self) -> Tensor:
        """`Z = Y2 Y1^-1` for the reflectors Y, in the rows that `split` leaves."""
        Y = self._packed.tril(-1) * self.live.unsqueeze(-2)
        Y1 = (Y * self._in_range)[..., : Y.shape[-1], :] + self._identity
        return torch.linalg.solve_triangular(Y1, Y * ~self._in_range, upper=False, left=False)

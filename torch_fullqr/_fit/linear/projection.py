"""The QR factorization of a basis, in shapes that do not depend on its rank."""

import torch
from torch import Tensor

from ..._api.reflectors import geqrf, ormqr
from ..._backends.kernel import TEAMS, Kernel
from ..._backends.rank import order_columns
from ..._backends.signatures import PIVOTS
from ..._base.tolerances import rank_rule
from ..._ops.base.operator import Constant, Tensors
from ..._ops.general import as_integers
from ..._rules.triangular import pad
from .system import norm


class _Pivots(Constant):
    """By the solvers' rule without its slack, as the fitting kernels pivot."""

    kernel = Kernel("basis_pivots", "Tensor Phi", PIVOTS.results, PIVOTS.shapes, only=TEAMS)

    @staticmethod
    def evaluate(Phi: Tensor) -> Tensors:
        return order_columns(Phi, rank_rule(Phi.dtype, *Phi.shape[-2:], None)._replace(slack=1.0))


def independent(Phi: Tensor, last: Tensor | None = None) -> Tensor:
    """Which columns pivoting keeps, whatever their units.

    Earlier ones win the ties, apart from those marked `last`.
    """
    sizes, n, limits = norm(Phi, -2), Phi.shape[-1], torch.finfo(Phi.dtype)
    places = torch.linspace(0, 1, n, dtype=Phi.dtype, device=Phi.device)
    handicaps = limits.eps**0.5 * (places if last is None else places + 2 * last)
    usable = sizes > limits.tiny  # the coefficient of a smaller one would overflow
    units = torch.where(usable, sizes, torch.inf) * (1 + handicaps)
    order, rank = map(as_integers, _Pivots.call(Phi / units.unsqueeze(-2)))
    return order.argsort(-1) < rank


class Projection:
    """`Phi = Q R` on the `live` columns, by default the independent ones.

    Any other gives its place to a unit vector in rows of its own, so R is n x n and invertible.
    csrc/fit/projection.h is the same in C++.
    """

    def __init__(self, Phi: Tensor, live: Tensor | None = None) -> None:
        self.live = live = independent(Phi) if live is None else live
        A = torch.cat([Phi * live.unsqueeze(-2), (~live).to(Phi).diag_embed()], -2)
        self._packed, self._tau = geqrf(A)
        self._n = n = Phi.shape[-1]
        self.R = self._packed[..., :n, :].triu()
        self._outside = torch.arange(A.shape[-2], device=A.device).unsqueeze(-1) >= n

    def split(self, C: Tensor) -> tuple[Tensor, Tensor]:
        """`Q1^T C` in n rows, and `Q^T C` with zeros in place of that part."""
        C = pad(C, self._packed.shape[-2], C.shape[-1])
        C = ormqr(self._packed, self._tau, C, transpose=True)
        return C[..., : self._n, :], C * self._outside

    def solve(self, B: Tensor, transpose: bool = False) -> Tensor:
        """`R^-1 B` or `R^-T B`."""
        R = self.R.mT if transpose else self.R
        return torch.linalg.solve_triangular(R, B, upper=not transpose)

    def inverse(self) -> Tensor:
        """`R^-1`, with zeros for the columns that are not live."""
        return self.solve(self.live.to(self.R).diag_embed())

    def graph(self) -> Tensor:
        """`Z = Y2 Y1^-1` for the reflectors Y, in the rows that `split` leaves."""
        Y1, Y2 = self._packed[..., : self._n, :], self._packed * self._outside
        return torch.linalg.solve_triangular(Y1, Y2, upper=False, left=False, unitriangular=True)

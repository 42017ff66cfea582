"""The linear problem of each curve at given parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._api.explicit import qr
from ..._backends.fit_signatures import COLUMN, PARAMETER
from ..._rules.norms import column_norms
from ..._rules.triangular import pad


class System(NamedTuple):
    """`min |weights (y - offset - Phi c)|` for B fits of s curves, with the model's derivatives.

    Column p of D is the derivative of column `incidence[p, COLUMN]` of Phi by parameter
    `incidence[p, PARAMETER]`, and all other derivatives are zero. Column n stands for the offset.
    """

    Phi: Tensor  # (B, 1 or s, m, n)
    D: Tensor  # (B, 1 or s, m, p)
    incidence: Tensor  # (p, 2), on the CPU
    y: Tensor  # (B, s, m)
    weights: Tensor | None = None  # (B, s, m)
    offset: Tensor | None = None  # (B, 1 or s, m)
    limits: Tensor | None = None  # (B, s, n, 2): the bounds of c

    @property
    def target(self) -> Tensor:
        """What Phi is to match."""
        return self.y if self.offset is None else self.y - self.offset

    def weighted(self) -> "System":
        """The same problem with no weights or offset, and with a Phi and a D for each curve."""
        y, size = weigh(self.target, self.weights), (*self.y.shape, -1)
        weights = None if self.weights is None else self.weights.unsqueeze(-1)
        Phi, D = (weigh(A, weights).expand(size) for A in (self.Phi, self.D))
        return System(Phi, D, self.incidence, y, limits=self.limits)

    def without_derivatives(self) -> "System":
        """The linear problem alone."""
        return self._replace(D=self.D[..., :0], incidence=self.incidence[:0])

    def fitted(self, c: Tensor) -> Tensor:
        """The model, not weighted."""
        values = (self.Phi * c.unsqueeze(-2)).sum(-1)
        return values if self.offset is None else values + self.offset

    def residual(self, c: Tensor) -> Tensor:
        """The weighted residual."""
        return weigh(self.y - self.fitted(c), self.weights)


def weigh(A: Tensor, weights: Tensor | None) -> Tensor:
    """An entry without weight is zero, whatever it held."""
    return A if weights is None else weights * torch.where(weights == 0, 0, A)


def incidence_matrix(index: Tensor, size: int, like: Tensor) -> Tensor:
    """Row p is 1 in column `index[p]`, if there is one. A product with it sums by index."""
    return (index.unsqueeze(-1) == torch.arange(size, device=index.device)).to(like)


def multipliers(c: Tensor, incidence: Tensor) -> Tensor:
    """The coefficient that goes with each column of D. The offset's is 1."""
    return torch.nn.functional.pad(c, (0, 1), value=1)[..., incidence[:, COLUMN]]


def model_jacobian(D: Tensor, incidence: Tensor, c: Tensor, k: int) -> Tensor:
    """The derivative of `Phi c + offset` by alpha, with c held."""
    by_parameter = incidence_matrix(incidence[:, PARAMETER], k, D)
    return (D * multipliers(c, incidence).unsqueeze(-2)) @ by_parameter


def triangle(A: Tensor) -> Tensor:
    """A square upper triangular R with `R^T R = A^T A`."""
    n = A.shape[-1]
    return pad(qr(A, "r").R, n, n)


def norm(A: Tensor, dim: int) -> Tensor:
    """The norms along one axis, safe from overflow and underflow."""
    return column_norms(A.movedim(dim, -1).unsqueeze(-1))[..., 0, 0]

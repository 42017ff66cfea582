"""The projected residual and its Jacobian, reduced to a triangle.

Let `Phi = Q1 R`, and let D_l be the derivative of Phi by parameter l. In the coordinates of
`Q = [Q1 Q2]` the residual is `[0; r]` with `r = Q2^T y`. With `c = R^-1 Q1^T y` and
`t = R^-T D_l^T Q2 r`, column l of the Jacobian is

    kaufman         [ 0; -Q2^T D_l c]
    golub-pereyra   [-t; -Q2^T D_l c]
    householder     [ 0; -Q2^T D_l (c + R^-1 z) + Z (t + Omega z)]

The last is the derivative of `Q2^T y` when Q is a product of reflectors Y (Papanicolopulos). There
`Z = Y2 Y1^-1`, `z = Z^T r`, and Omega is skew with the lower part of `Q1^T D_l R^-1`. All three
give the exact gradient. csrc/fit/linearize.h is the same in C++.

A linearization L is `(k + 2) x (k + 1)`: the triangular factor of `[J | r]`, and under it an
estimate of the rounding error in each column.
"""

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.fit_signatures import LINEARIZE
from ..._base.arguments import expand
from ..._base.tolerances import rank_tolerance
from ..._rules.triangular import pad
from .projection import Projection
from .system import System, incidence_matrix, model_jacobian, multipliers, norm, triangle

# In the order of Jacobian in csrc/fit/linearize.h.
JACOBIANS = ("golub-pereyra", "kaufman", "householder")


def linearize(system: System, alpha: Tensor, jacobian: str) -> tuple[Tensor, Tensor]:
    """L and the coefficients of each curve. A column that depends on others gets coefficient 0."""
    if not select.is_compiled(*system, alpha):
        return _linearize_in_torch(system, alpha, jacobian)
    Phi, D, incidence, y, weights = system
    operands = (
        *(y.unsqueeze(-1), Phi, D, incidence.to(y.dtype)),
        *(None if weights is None else weights.unsqueeze(-1), alpha[:, None, :, None]),
    )
    batch, tolerance = y.shape[:2], rank_tolerance(y.dtype, max(Phi.shape[-2:]))
    batched = [None if A is None else expand(A, batch) for A in operands]
    L, c = select.run(LINEARIZE, (*batched, JACOBIANS.index(jacobian), tolerance))
    return L, c.squeeze(-1)


def coefficients(system: System) -> Tensor:
    """The solution of each curve's linear problem."""
    linear = system._replace(D=system.D[..., :0], incidence=system.incidence[:0])
    return linearize(linear, system.y.new_empty(len(system.y), 0), "kaufman")[1]


def _linearize_in_torch(system: System, alpha: Tensor, jacobian: str) -> tuple[Tensor, Tensor]:
    system = system.weighted()
    Phi, D, incidence, y, _ = system
    n, k = Phi.shape[-1], alpha.shape[-1]
    projection = Projection(Phi)
    (D1, D2), (y1, r) = projection.split(D), projection.split(y.unsqueeze(-1))
    c = projection.restore(projection.solve(y1)).squeeze(-1)
    J = -model_jacobian(D2, incidence, c, k)
    if jacobian != "kaufman":
        by_parameter = incidence_matrix(incidence[:, 1], k, D)
        by_column = incidence_matrix(incidence[:, 0], n, D).expand(*D.shape[:-2], -1, -1)
        by_column = projection.select(by_column)
        t = projection.solve(by_column.mT @ ((D2.mT @ r) * by_parameter), transpose=True)
        if jacobian == "golub-pereyra":
            J = J - pad(t, *J.shape[-2:])
        else:
            Z = projection.graph()
            z = Z.mT @ r
            W = projection.solve(by_column.mT, transpose=True)  # D_l R^-1 sums columns of D W^T
            below = torch.ones_like(projection.R).tril(-1)
            turn = (D1 * (below @ (W * z)) - W * (below.mT @ (D1 * z))) @ by_parameter
            J = J - (D2 * (z.mT @ W)) @ by_parameter + Z @ (t + turn)
    errors = _rounding_errors(system, projection.independent(), c, alpha)
    return torch.cat([triangle(torch.cat([J, r], -1)), errors.unsqueeze(-2)], -2), c


def _rounding_errors(system: System, live: Tensor, c: Tensor, alpha: Tensor) -> Tensor:
    """The error of r comes from summing the terms of the model and from rounding alpha.

    It leaves a coefficient uncertain by that error over its column's norm, and J inherits this.
    """
    Phi, D, incidence, y, _ = system
    columns, derivatives = norm(Phi, -2), norm(D, -2)
    terms = norm(y, -1).unsqueeze(-1) + (c.abs() * columns).sum(-1, keepdim=True)
    reach = multipliers(torch.where(live, terms / columns, 0), incidence)
    of_J = (reach * derivatives) @ incidence_matrix(incidence[:, 1], alpha.shape[-1], D)
    arguments = (multipliers(c, incidence) * alpha[:, None, incidence[:, 1]]).abs() * derivatives
    of_r = terms + arguments.sum(-1, keepdim=True)
    return torch.finfo(y.dtype).eps * torch.cat([of_J, of_r], -1)


def merge(L: Tensor) -> Tensor:
    """One linearization from those of the curves along the third axis from the end."""
    if L.shape[-3] == 1:
        return L.squeeze(-3)
    return torch.cat([triangle(L[..., :-1, :].flatten(-3, -2)), norm(L[..., -1:, :], -3)], -2)

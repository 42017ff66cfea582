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

A linearization L is `(k + 2) x (k + 1)`. Its first k rows are those of the triangular factor of
`[J | r]`. The next ends in the fit's size, the square root of its loss, and the last holds an
estimate of the rounding error in each column.
"""

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.availability import reaches_kernels
from ..._backends.fit_signatures import COLUMN, LINEARIZE, PARAMETER, Jacobian
from ..._base.arguments import expand
from ..._base.tolerances import rank_tolerance
from ..._rules.triangular import pad
from .bounded import active_set
from .projection import Projection
from .system import System, incidence_matrix, model_jacobian, multipliers, norm, triangle

JACOBIANS = {kind.name.lower().replace("_", "-"): kind for kind in Jacobian}


def linearize(system: System, alpha: Tensor, jacobian: str) -> tuple[Tensor, Tensor]:
    """L and the coefficients of each curve. A column that depends on others gets coefficient 0."""
    if not reaches_kernels(alpha, *system):
        return _linearize_in_torch(system, alpha, jacobian)
    Phi, D, incidence, _, weights, _, limits = system
    y = system.target.unsqueeze(-1)
    words = incidence.to(torch.int32).contiguous().view(-1).view(y.dtype).to(y.device).unsqueeze(-1)
    operands = y, None if weights is None else weights.unsqueeze(-1), Phi, D, words
    limits = None if limits is None else limits.flatten(2).unsqueeze(-1)
    batched = [
        A if A is None else expand(A, y.shape[:2])
        for A in (*operands, alpha[:, None, :, None], limits)
    ]
    tolerance = rank_tolerance(y.dtype, max(Phi.shape[-2:]))
    L, c = select.run(LINEARIZE, (*batched, JACOBIANS[jacobian], tolerance))
    return L, c.squeeze(-1)


def coefficients(system: System) -> Tensor:
    """The solution of each curve's linear problem."""
    no_parameters = system.y.new_empty(len(system.y), 0)
    return linearize(system.without_derivatives(), no_parameters, "kaufman")[1]


def _linearize_in_torch(system: System, alpha: Tensor, jacobian: str) -> tuple[Tensor, Tensor]:
    system = system.weighted()
    Phi, D, incidence, y = system[:4]
    n, k = Phi.shape[-1], alpha.shape[-1]
    live, held = active_set(system)
    projection = Projection(Phi, live)
    (D1, D2), (y1, r) = (
        projection.split(D),
        projection.split(y.unsqueeze(-1) - Phi @ held[..., None]),
    )
    c = torch.where(live, projection.solve(y1).squeeze(-1), held)
    c = c if system.limits is None else c.clamp(*system.limits.unbind(-1))
    J = -model_jacobian(D2, incidence, c, k)
    if jacobian != "kaufman":
        by_parameter = incidence_matrix(incidence[:, PARAMETER], k, D)
        by_column = incidence_matrix(incidence[:, COLUMN], n, D) * live.unsqueeze(-2)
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
    errors = rounding_errors(system, live, c, alpha)
    return linearization(torch.cat([J, r], -1), norm(r[..., 0], -1), errors), c


def linearization(rows: Tensor, size: Tensor, errors: Tensor) -> Tensor:
    """L from any rows of `[J | r]`."""
    last = torch.nn.functional.pad(size.unsqueeze(-1), (rows.shape[-1] - 1, 0))
    return torch.cat([triangle(rows)[..., :-1, :], torch.stack([last, errors], -2)], -2)


def rounding_errors(system: System, live: Tensor, c: Tensor, alpha: Tensor) -> Tensor:
    """The last row of L, for a weighted system.

    The error of r comes from summing the terms of the model and from rounding alpha. It leaves a
    coefficient uncertain by that error over its column's norm, and J inherits this.
    """
    Phi, D, incidence, y = system[:4]
    columns, derivatives = norm(Phi, -2), norm(D, -2)
    terms = norm(y, -1).unsqueeze(-1) + (c.abs() * columns).sum(-1, keepdim=True)
    reach = multipliers(torch.where(live, terms / columns, c.abs()), incidence)
    of_J = (reach * derivatives) @ incidence_matrix(incidence[:, PARAMETER], alpha.shape[-1], D)
    arguments = (
        multipliers(c, incidence) * alpha[:, None, incidence[:, PARAMETER]]
    ).abs() * derivatives
    of_r = terms + arguments.sum(-1, keepdim=True)
    return torch.finfo(y.dtype).eps * torch.cat([of_J, of_r], -1)


def merge(L: Tensor) -> Tensor:
    """One linearization from those of the curves along the third axis from the end."""
    if L.shape[-3] == 1:
        return L.squeeze(-3)
    size, errors = norm(L[..., -2:, :], -3).unbind(-2)
    return linearization(L[..., :-2, :].flatten(-3, -2), size[..., -1], errors)

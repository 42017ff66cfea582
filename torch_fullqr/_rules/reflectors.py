"""Products of arbitrary reflectors in compact WY form, `Q = I - Y T Y^H`. Nothing divides by tau.

`tau` is a column. Where C may be None, it stands for the leading columns of the identity.
"""

import torch
from torch import Tensor

from .triangular import front, identity, pad, top, unit_lower


def unpack(packed: Tensor, tau: Tensor) -> Tensor:
    """The reflectors Y of LAPACK's packed form."""
    return unit_lower(front(packed, tau.shape[-2]))


def unpack_tangent(dpacked: Tensor, tau: Tensor) -> Tensor:
    """The tangent of `unpack`."""
    return front(dpacked, tau.shape[-2]).tril(-1)


def pack_cotangent(G_Y: Tensor, packed: Tensor) -> Tensor:
    """The adjoint of `unpack_tangent`."""
    return pad(G_Y.tril(-1), *packed.shape[-2:])


def _gram(Y: Tensor) -> Tensor:
    return (Y.mH @ Y).triu(1)


def wy_factor(Y: Tensor, tau: Tensor) -> Tensor:
    """`T = (I + diag(tau) S)^-1 diag(tau)`, where S is the strict upper triangle of `Y^H Y`."""
    D = torch.diag_embed(tau.squeeze(-1))
    return torch.linalg.solve_triangular(tau * _gram(Y), D, upper=True, unitriangular=True)


def _tau_factors(Y: Tensor, T: Tensor) -> tuple[Tensor, Tensor]:
    """`T diag(tau)^-1` and `diag(tau)^-1 T`."""
    S, I = _gram(Y), identity(T, *T.shape[-2:])
    return I - T @ S, I - S @ T


def wy_pushforward(Y: Tensor, T: Tensor, dY: Tensor, dtau: Tensor) -> Tensor:
    """`dT = (I - T S) diag(dtau) (I - S T) - T dS T`."""
    left, right = _tau_factors(Y, T)
    M = Y.mH @ dY
    return left @ (dtau * right) - T @ (M + M.mH).triu(1) @ T


def wy_pullback(Y: Tensor, T: Tensor, G_T: Tensor) -> tuple[Tensor, Tensor]:
    """`G_Y` and `G_tau`, by the adjoint of `wy_pushforward`."""
    left, right = _tau_factors(Y, T)
    G_S = -(T.mH @ G_T @ T.mH).triu(1)
    return Y @ (G_S + G_S.mH), ((left.mH @ G_T) * right.conj()).sum(-1, keepdim=True)


def _coordinates(Y: Tensor, C: Tensor | None, columns: int) -> Tensor:
    return top(Y, columns).mH if C is None else Y.mH @ C


def product(Y: Tensor, T: Tensor, C: Tensor) -> Tensor:
    """`(I - Y T Y^H) C`."""
    return C - Y @ (T @ (Y.mH @ C))


def product_pushforward(
    Y: Tensor, T: Tensor, C: Tensor | None, columns: int, dY: Tensor, dT: Tensor
) -> Tensor:
    """The tangent of `product` at a constant C."""
    P = _coordinates(Y, C, columns)
    return -(dY @ (T @ P) + Y @ (dT @ P + T @ _coordinates(dY, C, columns)))


def product_pullback(
    Y: Tensor, T: Tensor, C: Tensor | None, G: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """`G_Y`, `G_T` and `G_C` of `product`."""
    P, F = _coordinates(Y, C, G.shape[-1]), Y.mH @ G
    H = T.mH @ F
    G_Y = -(G @ (T @ P).mH + (pad(H.mH, *Y.shape[-2:]) if C is None else C @ H.mH))
    return G_Y, -F @ P.mH, None if C is None else G - Y @ H


def reflect_pushforward(
    packed: Tensor,
    tau: Tensor,
    C: Tensor | None,
    dpacked: Tensor,
    dtau: Tensor,
    dC: Tensor | None,
    adjoint: bool,
    complete: bool,
) -> tuple[Tensor]:
    """The tangent of `Q C` or `Q^H C`."""
    Y, dY = unpack(packed, tau), unpack_tangent(dpacked, tau)
    T = wy_factor(Y, tau)
    dT = wy_pushforward(Y, T, dY, dtau)
    if adjoint:
        T, dT = T.mH, dT.mH
    dX = product_pushforward(Y, T, C, packed.shape[-2 if complete else -1], dY, dT)
    return (dX if dC is None else dX + product(Y, T, dC),)


def reflect_pullback(
    packed: Tensor, tau: Tensor, C: Tensor | None, G: Tensor, adjoint: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """`G_packed`, `G_tau` and `G_C` of `Q C` or `Q^H C`. Without C the last is empty."""
    Y = unpack(packed, tau)
    T = wy_factor(Y, tau)
    G_Y, G_T, G_C = product_pullback(Y, T.mH if adjoint else T, C, G)
    G_Y_through_T, G_tau = wy_pullback(Y, T, G_T.mH if adjoint else G_T)
    G_packed = pack_cotangent(G_Y + G_Y_through_T, packed)
    return G_packed, G_tau, G[..., :0, :0] if G_C is None else G_C

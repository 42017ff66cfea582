"""Products of arbitrary reflectors in compact WY form, `Q = I - Y T Y^H`. Nothing divides by tau.

`tau` is a column. Where C may be None, it stands for the leading columns of the identity.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .norms import squared_norms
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


def unitarity_curvature(
    packed: Tensor, tau: Tensor, G_tau: Tensor, dpacked: Tensor, dtau: Tensor
) -> tuple[Tensor, Tensor]:
    """The Hessian of `sum(l c)` times a tangent, where `c = |tau|^2 |v|^2 / 2 - Re tau`.

    A reflector is unitary where c = 0. The multipliers l make `G_tau` the gradient by tau.
    """
    V, dV = unpack_tangent(packed, tau), unpack_tangent(dpacked, tau)
    squares = 1 + squared_norms(V).unsqueeze(-1)
    dsquares = 2 * (V.conj() * dV).real.sum(-2).unsqueeze(-1)
    l = (G_tau.conj() * (tau * squares - 1)).real  # that gradient of c has modulus 1
    weights = l * (tau.conj() * tau).real, 2 * l * (tau.conj() * dtau).real
    H_V = dV * weights[0].mT + V * weights[1].mT
    return pad(H_V, *packed.shape[-2:]), l * (dtau * squares + tau * dsquares)


def _coordinates(Y: Tensor, C: Tensor | None, columns: int) -> Tensor:
    return top(Y, columns).mH if C is None else Y.mH @ C


def product(Y: Tensor, T: Tensor, C: Tensor) -> Tensor:
    """`(I - Y T Y^H) C`."""
    return C - Y @ (T @ (Y.mH @ C))


class _Side(NamedTuple):
    """`V = T Y^H C` and `P = Y^H C - S V`, with their tangents."""

    V: Tensor
    dV: Tensor
    P: Tensor
    dP: Tensor


class _Moving:
    """Reflectors along a tangent."""

    def __init__(self, packed: Tensor, tau: Tensor, dpacked: Tensor, dtau: Tensor) -> None:
        self.Y, self.dY = unpack(packed, tau), unpack_tangent(dpacked, tau)
        M = self.Y.mH @ self.dY
        self._parts = wy_factor(self.Y, tau), _gram(self.Y), (M + M.mH).triu(1), dtau.mT

    def follow(self, C: Tensor | None, dC: Tensor | None, columns: int, adjoint: bool) -> _Side:
        """With `adjoint`, the adjoints of T and S take their place."""
        T, S, dS, dtau = (X.mH if adjoint else X for X in self._parts)
        V = T @ (P := _coordinates(self.Y, C, columns))
        P, dP = P - S @ V, _coordinates(self.dY, C, columns) - dS @ V
        dP = dP if dC is None else dP + self.Y.mH @ dC
        w = (dtau if adjoint else dtau.mT) * P  # V = diag(tau) P
        dV = w + T @ (dP - S @ w)
        return _Side(V, dV, P, dP - S @ dV)

    def tangent(self, side: _Side) -> Tensor:
        """Of `-Y V`."""
        return -(self.dY @ side.V + self.Y @ side.dV)


def _mirrored(X: Tensor) -> Tensor:
    return X.triu(1) + X.triu(1).mH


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
    Q = _Moving(packed, tau, dpacked, dtau)
    dX = Q.tangent(Q.follow(C, dC, packed.shape[-2 if complete else -1], adjoint))
    return (dX if dC is None else dX + dC,)


def reflect_curvature(
    packed: Tensor, tau: Tensor, C: Tensor | None, G: Tensor, *others: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """The tangents of `reflect_pullback` at a fixed G, for `dpacked, dtau, dC, adjoint`."""
    dpacked, dtau, dC, adjoint = others
    Q, s = _Moving(packed, tau, dpacked, dtau), G.shape[-1]
    c, g = Q.follow(C, dC, s, adjoint), Q.follow(G, None, s, not adjoint)
    left, right = (c, g) if adjoint else (g, c)
    H_tau = -(left.dP * right.P.conj() + left.P * right.dP.conj()).sum(-1, keepdim=True)
    H_Y = Q.dY @ _mirrored(left.V @ right.V.mH) - G @ c.dV.mH
    H_Y = H_Y + Q.Y @ _mirrored(left.dV @ right.V.mH + left.V @ right.dV.mH)
    H_Y = H_Y - (pad(g.dV.mH, *H_Y.shape[-2:]) if C is None else C @ g.dV.mH)
    H_Y = H_Y if dC is None else H_Y - dC @ g.V.mH
    return pack_cotangent(H_Y, packed), H_tau, top(front(G, 0), 0) if C is None else Q.tangent(g)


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

"""Derivatives of Householder QR: the thin factors, the complete Q and the factored form.

With E the first k columns of the identity, `N = E - Q1 = Y U` is an LU factorization whose lower
factor holds the reflectors, with `diag(U) = tau`. So each result of Papanicolopulos (2024) is the
thin rule followed by solves with `Y1` and U. `LU` packs those two into one square.

Where reflectors were undone, as LAPACK's signs need, the signs D hold -1 and `LU` is that of
`E D - Q1`. Only the complement depends on them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .reflectors import unpack, wy_factor
from .triangular import divide, front, half_lower, identity, pad, solve_unit_lower, top, unit_lower
from .weak_pivots import WeakPivots, find_weak_pivots, noise_level, usable_cotangent, without_noise


def _dropped(pivots: WeakPivots | None) -> Tensor | None:
    return None if pivots is None else pivots.dropped


def _turn(
    Q1: Tensor, R1: Tensor, dA: Tensor, dropped: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`C = dA1 R1^-1`, `M = Q1^H C`, and the skew `Omega = Q1^H dQ1`."""
    C = divide(front(dA, R1.shape[-1]), R1, dropped)
    M = Q1.mH @ C
    L = half_lower(M)
    return C, M, L - L.mH


def thin_pushforward(
    Q1: Tensor, R: Tensor, dA: Tensor, pivots: WeakPivots | None
) -> tuple[Tensor, Tensor]:
    """`dQ1` and `dR` of `A = Q1 R`. At a dropped pivot `dR` is not triangular."""
    m, k = Q1.shape[-2:]
    C, M, Omega = _turn(Q1, front(R, k), dA, _dropped(pivots))
    return C + Q1 @ (Omega - M) if m > k else Q1 @ Omega, Q1.mH @ dA - Omega @ R


def thin_pullback(
    Q1: Tensor, R: Tensor, G_Q1: Tensor | None, G_R: Tensor, pivots: WeakPivots | None
) -> Tensor:
    """`G_A` of `A = Q1 R`. The R of a complete factorization keeps its rows of zeros."""
    m, k = Q1.shape[-2:]
    level, complete = None if pivots is None else noise_level(R, G_Q1, G_R, pivots), R.shape[-2] > k
    R, G_R = top(R, k), top(G_R, k)
    P = torch.zeros_like(front(R, k)) if G_Q1 is None else Q1.mH @ G_Q1
    X = P - G_R @ R.mH
    S = without_noise(half_lower(X - X.mH), level)
    if m == k or G_Q1 is None:
        return Q1 @ (
            G_R + pad(divide(S, front(R, k), _dropped(pivots), adjoint=True), *R.shape[-2:])
        )
    N = G_Q1 + Q1 @ (S - P)
    N = without_noise(N, level) if complete else N
    return Q1 @ G_R + divide(N, front(R, k), _dropped(pivots), adjoint=True)


def _skipped_reflector(Y: Tensor) -> Tensor | None:
    """Marks the last reflector of a real square or wide matrix, whose tau is the constant 0."""
    m, k = Y.shape[-2:]
    return None if m > k or Y.is_complex() else torch.arange(k, device=Y.device) == k - 1


def lu_pushforward(
    Y: Tensor, U: Tensor, dN: Tensor, dropped: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`dY` and `dU` of `N = Y U`."""
    k = U.shape[-1]
    C = divide(dN, U, dropped)
    F = solve_unit_lower(top(Y, k), top(C, k), left=True).triu()
    return (C - Y @ F).tril(-1), F @ U


def lu_pullback(Y: Tensor, U: Tensor, G_Y: Tensor, G_U: Tensor, dropped: Tensor | None) -> Tensor:
    """`G_N`, by the adjoint of `lu_pushforward`."""
    k = U.shape[-1]
    G_Y = G_Y.tril(-1)
    G_F = (G_U @ U.mH - Y.mH @ G_Y).triu()
    head = solve_unit_lower(top(Y, k), G_F, left=True, adjoint=True)
    return divide(G_Y + pad(head, *Y.shape[-2:]), U, dropped, adjoint=True)


def _over_n1(X: Tensor, LU: Tensor) -> Tensor:
    """`X N1^-1`, where `N1 = Y1 U`."""
    return solve_unit_lower(LU, divide(X, LU), left=False)


def _over_n1_adjoint(X: Tensor, LU: Tensor) -> Tensor:
    return divide(solve_unit_lower(LU, X, left=False, adjoint=True), LU, adjoint=True)


class Complement(NamedTuple):
    """The last m - n columns of a complete Q, which are `Q2 = [0; I] + N Z^H`."""

    N: Tensor  # E - Q1 D
    Z: Tensor  # Q21 N1^-1, where N1 = D - Q11
    D: Tensor  # as a row
    LU: Tensor

    @classmethod
    def of(cls, Q1: Tensor, LU: Tensor) -> "Complement":
        D = LU.detach().diagonal(dim1=-2, dim2=-1).resolve_conj().real.sign().unsqueeze(-2)
        N = identity(Q1, *Q1.shape[-2:]) - Q1 * D
        return cls(N, _over_n1(Q1[..., Q1.shape[-1] :, :], LU), D, LU)


def _z_pushforward(Z: Tensor, LU: Tensor, dQ1: Tensor) -> Tensor:
    n = Z.shape[-1]
    return _over_n1(dQ1[..., n:, :] + Z @ top(dQ1, n), LU)


def _lifted(Z: Tensor, X: Tensor) -> Tensor:
    """What a cotangent `X N1^H` of Z adds to `G_Q1`."""
    return torch.cat([Z.mH @ X, X], -2)


def _times_complement(Q2: Complement, X: Tensor) -> Tensor:
    """`Q2 X`, at a cost that is linear in m."""
    return torch.nn.functional.pad(X, (0, 0, Q2.Z.shape[-1], 0)) + Q2.N @ (Q2.Z.mH @ X)


def complement_pushforward(Q2: Complement, dQ1: Tensor) -> Tensor:
    """`dQ2`."""
    N, Z, D, LU = Q2
    return N @ _z_pushforward(Z, LU, dQ1).mH - dQ1 @ (Z * D).mH


def complement_pullback(Q2: Complement, G_Q2: Tensor) -> Tensor:
    """What `G_Q2` adds to `G_Q1`."""
    N, Z, D, LU = Q2
    return _lifted(Z, _over_n1_adjoint(G_Q2.mH @ N, LU)) - G_Q2 @ (Z * D)


def complement_curvature(Q2: Complement, G_Q2: Tensor, dQ1: Tensor) -> Tensor:
    """The gradient by Q1 of `<G_Q2, dQ2>`, at a fixed `dQ1`."""
    N, Z, D, LU = Q2
    dZ, K = _z_pushforward(Z, LU, dQ1), _over_n1_adjoint(G_Q2.mH @ N, LU)
    J = _over_n1_adjoint(K @ top(dQ1, Z.shape[-1]).mH - G_Q2.mH @ (dQ1 * D), LU)
    return _lifted(Z, J) + pad(dZ.mH @ K, *N.shape[-2:]) - G_Q2 @ (dZ * D)


def qr_pushforward(
    Q: Tensor, R: Tensor, LU: Tensor, dA: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`dQ`, `dR` and `dLU` of a reduced or complete factorization."""
    k = min(R.shape[-2:])
    Q1 = front(Q, k)
    pivots = find_weak_pivots(R, Q.shape[-2], tolerance, Q1 if Q.shape[-2] == Q.shape[-1] else None)
    dQ1, dR = thin_pushforward(Q1, top(R, k), dA, pivots)
    dQ, dLU = dQ1, torch.zeros_like(LU)
    if Q.shape[-1] > k:
        dQ = torch.cat([dQ1, complement_pushforward(Complement.of(Q1, LU), dQ1)], -1)
        dY1, dU = lu_pushforward(unit_lower(LU), LU.triu(), -top(dQ1, k), None)
        dLU = dY1 + dU
    if pivots is None:
        return dQ, pad(dR.triu(), *R.shape[-2:]), dLU
    if Q.shape[-1] > k:
        # The last rows of R are zero, but at a dropped pivot their derivative is not.
        rest = dQ[..., k:] @ R[..., k:, :]
        dR2 = Q[..., k:].mH @ (dA - dQ1 @ top(R, k) - rest)
        dR = torch.cat([dR - Q1.mH @ rest, dR2], -2)
    return dQ, torch.where(pivots.dropped.any(-1)[..., None, None], dR, dR.triu()), dLU


def lu_output_pullback(LU: Tensor, G_LU: Tensor, m: int) -> Tensor:
    """What `G_LU` adds to the cotangent of a complete Q. Only higher derivatives have one."""
    return pad(-lu_pullback(unit_lower(LU), LU.triu(), G_LU, G_LU.triu(), None), m, m)


def qr_pullback(
    Q: Tensor, R: Tensor, LU: Tensor, G_Q: Tensor | None, G_R: Tensor | None, tolerance: float
) -> tuple[Tensor]:
    """`G_A` of a reduced or complete factorization."""
    (m, q), k = Q.shape[-2:], min(R.shape[-2:])
    Q1, pivots = front(Q, k), find_weak_pivots(R, m, tolerance)
    G_R = torch.zeros_like(R) if G_R is None else usable_cotangent(G_R, pivots)
    if q == k or (G_Q is None and pivots is None):
        return (thin_pullback(Q1, R, G_Q, G_R, pivots),)
    Q2 = Complement.of(Q1, LU)
    if G_Q is not None:
        G_Q = front(G_Q, k) + complement_pullback(Q2, G_Q[..., k:])
    if pivots is None:
        return (thin_pullback(Q1, R, G_Q, G_R, pivots),)
    # The last rows of R are zero, but at a dropped pivot their derivative is not.
    last_rows = torch.cat([G_R, R], -1)[..., k:, :]
    Q2_G_R2, Q2_R2 = _times_complement(Q2, last_rows).split([k, k], -1)
    G_Q1 = (Q2_R2 * pivots.present) @ top(G_R, k).mH - Q2_G_R2 @ top(R, k).mH
    return (thin_pullback(Q1, R, G_Q1 if G_Q is None else G_Q1 + G_Q, G_R, pivots) + Q2_G_R2,)


def qr_curvature(
    Q: Tensor, R: Tensor, LU: Tensor, G_Q: Tensor | None, G_R: Tensor | None, dA: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients by Q and R of `<G_Q, dQ> + <G_R, dR>`, for a matrix without a weak pivot.

    Their pullback is the Hessian times `dA`. LU counts as the function of Q that it is.
    """
    (m, q), k = Q.shape[-2:], min(R.shape[-2:])
    G_Q = torch.zeros_like(Q) if G_Q is None else G_Q
    G_R = top(torch.zeros_like(R) if G_R is None else G_R.triu(), k)
    Q1, R1, G = front(Q, k), front(top(R, k), k), front(G_Q, k)
    if q > k:
        Q2 = Complement.of(Q1, LU)
        G = G + complement_pullback(Q2, G_Q[..., k:])
    C, M, Omega = _turn(Q1, R1, dA, None)
    X = Q1.mH @ G - G_R @ top(R, k).mH
    S = half_lower(X - X.mH)
    if m > k:
        V = M - Omega
        H_Q, H_R, N = C @ (S - X) - G @ V.mH, V.mH @ G_R, C.mH @ G + M.mH @ (S - X)
        if q > k:
            H_Q = H_Q + complement_curvature(Q2, G_Q[..., k:], C - Q1 @ V)
    else:
        H_Q, H_R, N = C @ S.mH - G @ Omega + dA @ G_R.mH, Omega @ G_R, M.mH @ S
    H_R = H_R - pad(divide(N, R1, adjoint=True), *H_R.shape[-2:])
    return pad(H_Q, m, q), pad(H_R.triu(), *R.shape[-2:])


def _expand_packed(packed: Tensor, tau: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Y, U, Q1 and R."""
    Y = unpack(packed, tau)
    m, k = Y.shape[-2:]
    U = wy_factor(Y, tau) @ top(Y, k).mH
    return Y, U, identity(Y, m, k) - Y @ U, top(packed, k).triu()


def geqrf_pushforward(
    packed: Tensor, tau: Tensor, dA: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """`dpacked` and `dtau` of LAPACK's factored form."""
    Y, U, Q1, R = _expand_packed(packed, tau)
    dQ1, dR = thin_pushforward(Q1, R, dA, find_weak_pivots(R, Q1.shape[-2], tolerance))
    dY, dU = lu_pushforward(Y, U, -dQ1, _skipped_reflector(Y))
    dpacked = pad(dY, *packed.shape[-2:]) + pad(dR.triu(), *packed.shape[-2:])
    return dpacked, dU.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)


def geqrf_pullback(
    packed: Tensor, tau: Tensor, G_packed: Tensor, G_tau: Tensor, tolerance: float
) -> tuple[Tensor]:
    """`G_A` of LAPACK's factored form."""
    Y, U, Q1, R = _expand_packed(packed, tau)
    k = tau.shape[-2]
    G_U = G_tau * identity(U, k, k)
    G_Q1 = -lu_pullback(Y, U, front(G_packed, k), G_U, _skipped_reflector(Y))
    G_R, pivots = top(G_packed, k).triu(), find_weak_pivots(R, Q1.shape[-2], tolerance)
    return (thin_pullback(Q1, R, G_Q1, G_R, pivots),)

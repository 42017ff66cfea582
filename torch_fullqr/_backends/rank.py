"""Rank decisions and the complete orthogonal decomposition, built from the kernels.

On the CPU these look at the data to skip work. Elsewhere that would stall the device, so every
matrix takes the general route. Ranks are 1 x 1 matrices with the dtype of A.
"""

import torch
from torch import Tensor

from .._rules.norms import column_norms, over
from .._rules.triangular import divide, identity, restore_rows, take_columns
from .._tolerances import rank_tolerance
from . import select
from .signatures import MATMUL, PIVOTS, QR, SOLVE, Shapes

# Pivoting runs at the speed of matrix-vector products. From about this size a triangular inverse,
# which can prove that there is no need for it, costs less.
_CERTIFY_FROM = 48

Decomposition = tuple[Tensor, Tensor, Tensor, Tensor]


def _qr(A: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    Q, R, _ = select.run(QR, (A.resolve_conj(), mode))
    return Q, R


def _matmul(A: Tensor, B: Tensor) -> Tensor:
    return select.run(MATMUL, (A.resolve_conj(), B.resolve_conj()))[0]


def _pivots(
    A: Tensor, equilibrate: bool, noise: float, rtol: float | None
) -> tuple[Tensor, Tensor]:
    tolerances = (noise, 0.0) if rtol is None else (0.0, rtol)
    order, rank = select.run(PIVOTS, (A.resolve_conj(), equilibrate, *tolerances))
    return order.real.squeeze(-1).long(), rank


def _largest_first(norms: Tensor) -> Tensor:
    """From the norms of A's columns, an order of them that makes the QR of `A^H` stable by rows."""
    return norms.squeeze(-2).argsort(dim=-1, descending=True, stable=True)


def _well_conditioned(R: Tensor, scales: Tensor, tolerance: float) -> Tensor:
    """Whether `R / scales` certainly has no singular value below twice the tolerance."""
    inverse = divide(identity(R, *R.shape[-2:]).mT, R / scales)
    return 2 * tolerance * torch.linalg.matrix_norm(inverse, keepdim=True) < 1


def _triangle_rank(R: Tensor, noise: float, rtol: float | None) -> Tensor:
    n = R.shape[-1]
    if R.is_cpu and n >= _CERTIFY_FROM:
        norms = column_norms(R)
        scales = norms if rtol is None else norms.amax(-1, keepdim=True)
        if _well_conditioned(R, scales, max(noise, rtol or 0)).all():
            return R.new_full((*R.shape[:-2], 1, 1), n)
    return _pivots(R, rtol is None, noise, rtol)[1]


def order_columns(A: Tensor, rtol: float | None) -> tuple[Tensor, Tensor]:
    """The Businger-Golub order of the columns, with dependent ones last, and the rank."""
    m, n = A.shape[-2:]
    noise = rank_tolerance(A.dtype, max(m, n))
    triangular = m >= n and max(m - n, n) >= _CERTIFY_FROM
    if triangular:
        A = _qr(A, "r")[1]  # has the same pivots
    order, rank = _pivots(A, False, noise, rtol)
    if rtol is None:  # only equilibrated pivoting makes the rank independent of the scales
        rank = _triangle_rank(A, noise, None) if triangular else _pivots(A, True, noise, None)[1]
    return order.unsqueeze(-1).to(A.dtype), rank


def _pivoted(A: Tensor, most: Tensor | None, noise: float, rtol: float | None) -> Decomposition:
    """The decomposition of a square or wide matrix of any rank."""
    k, n = A.shape[-2:]
    # Under an imposed rank some columns may be pure noise, which equilibration would magnify.
    order, rank = _pivots(A, rtol is None and most is None, noise, rtol)
    if most is not None:
        rank = torch.minimum(rank.real, most.real).to(A.dtype)
    Q, R = _qr(take_columns(A, order))
    dead = torch.arange(n, device=A.device) >= rank.real
    live, norms = ~dead[..., :k], column_norms(R)
    I = identity(A, k, k).expand(Q.shape)

    # R = L W, where L has the live columns at unit length and W says how all columns combine them.
    L = torch.where(live & live.mT, over(R[..., :k], norms[..., :k]), I)
    W = select.run(SOLVE, (I, L, I, torch.where(live.mT, R, 0), False))[0]
    # The noise in a large dependent column must not stand in for a small independent one.
    W = torch.where(dead, W.masked_fill(W.abs() <= noise * norms, 0), identity(A, k, n) * norms)

    # W^H = Z U, with sorted rows and pivoted columns (Cox and Higham 1998). Zero columns stay last.
    rows = _largest_first(column_norms(W))
    W_adjoint = take_columns(W, rows).mH
    columns = _pivots(W_adjoint, False, 0.0, None)[0]
    Z, U = _qr(take_columns(W_adjoint, columns))
    inner, T = _qr(_matmul(take_columns(L, columns), U.mH))
    Z = restore_rows(Z, order.gather(-1, rows))
    return _matmul(Q, inner) * live, torch.where(live & live.mT, T, I), Z * live, rank


def _merge(use: Tensor, these: Decomposition, others: Decomposition) -> Decomposition:
    """A matrix takes the same route whatever its neighbours in the batch need."""
    Q, T, Z, rank = (torch.where(use, X, Y) for X, Y in zip(these, others, strict=True))
    return Q, T, Z, rank


def _tall(A: Tensor, most: Tensor | None, noise: float, rtol: float | None) -> Decomposition:
    n = A.shape[-1]
    Q, R = _qr(A)
    I, rank = identity(A, n, n).mT.expand(R.shape), _triangle_rank(R, noise, rtol)
    full = rank.real == n if most is None else (rank.real == n) & (most.real >= n)
    if A.is_cpu and full.all():
        return Q, R, I, rank
    inner, T, Z, rank = _merge(full, (I, R, I, rank), _pivoted(R, most, noise, rtol))
    return _matmul(Q, inner), T, Z, rank


def _wide(A: Tensor, most: Tensor | None, noise: float, rtol: float | None) -> Decomposition:
    m, n = A.shape[-2:]
    if not A.is_cpu or m < _CERTIFY_FROM or most is not None:
        return _pivoted(A, most, noise, rtol)
    norms = column_norms(A)
    order = _largest_first(norms)
    Z, U = _qr(take_columns(A, order).mH)
    # A pivot is at least the least singular value over sqrt(n).
    scale = norms.amax(-1, keepdim=True)
    full = _well_conditioned(U, scale, max(noise, rtol or 0) * n**0.5)
    Q, rank = identity(A, m, m).flip(-1).expand(U.shape), A.new_full(full.shape, m)
    direct = Q, U.mH.flip(-2, -1), restore_rows(Z, order).flip(-1), rank
    return direct if full.all() else _merge(full, direct, _pivoted(A, None, noise, rtol))


def decomposition_shapes(A: Tensor, *_: object) -> Shapes:
    """The last two sizes of each result of `decompose`."""
    m, n = A.shape[-2:]
    k = min(m, n)
    return (m, k), (k, k), (n, k), (1, 1)


def decompose(A: Tensor, most: Tensor | None, rtol: float | None, rows: int) -> Decomposition:
    """`A = Q T Z^H` and the rank, which is at most `most`.

    Q and Z have `min(m, n)` columns, of which `rank` are orthonormal and the rest zero. T is upper
    triangular and invertible, with a real diagonal. If A stands for a taller matrix, `rows` has
    the height of that one.
    """
    *batch, m, n = A.shape
    if A.numel() == 0:
        Q, T, Z, rank = (A.new_zeros((*batch, *shape)) for shape in decomposition_shapes(A))
        return Q, T, Z, rank
    noise = rank_tolerance(A.dtype, max(m, n, rows))
    return (_tall if m >= n else _wide)(A, most, noise, rtol)

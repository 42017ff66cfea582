"""Householder QR in torch operations: by a loop over reflectors, or through LAPACK."""

import torch
from torch import Tensor

from .._rules.norms import column_scales, over, poison, power_of_two, squared_norms


def eliminate(block: Tensor) -> Tensor:
    """One step of QR in place, leaving LAPACK's packed form. Returns tau as a 1 x 1 matrix."""
    column, rest = block[..., :1], block[..., 1:]
    scale = column_scales(column)
    x = over(column, scale)
    alpha, norm = x[..., :1, :], squared_norms(x).unsqueeze(-2).sqrt()
    beta, is_zero = -torch.copysign(norm, alpha.real), norm == 0
    pivot = torch.where(is_zero, 1, alpha - beta)
    tau = torch.where(is_zero, 2, -pivot / beta)
    v = x / pivot
    v[..., 0, :] = 1
    rest -= v * (tau.conj() * (v.conj() * rest).sum(-2, keepdim=True))
    column.copy_(v)
    column[..., :1, :] = beta * scale
    return tau


def _reflector_count(A: Tensor) -> int:
    """A real 1 x 1 block has no reflector that depends on it smoothly, so it keeps tau = 0."""
    m, n = A.shape[-2:]
    return min(m if A.is_complex() else max(m - 1, 0), n)


def _scales(A: Tensor) -> Tensor:
    """Powers of two for the columns. The terms of a reflection can be several times their norms."""
    return power_of_two(column_scales(A)).clamp(min=1)


def _unscaled(packed: Tensor, scales: Tensor) -> Tensor:
    return packed.tril(-1) + packed.triu() * scales


def looped_geqrf(A: Tensor) -> tuple[Tensor, Tensor]:
    """One reflector at a time for the whole batch. Works on any device."""
    spoiled, scales = poison(A), _scales(A)
    packed = over(A - spoiled, scales)
    tau = spoiled.expand(*A.shape[:-2], min(A.shape[-2:]), 1).clone()
    for j in range(_reflector_count(A)):
        tau[..., j : j + 1, :] = eliminate(packed[..., j:, j:])
    return _unscaled(packed, scales), tau


def _vendor_geqrf(A: Tensor) -> tuple[Tensor, Tensor]:
    if not A.is_complex():
        packed, tau = torch.geqrf(A)
        if not A.is_cpu or (packed.sum() + tau.sum()).isfinite():
            return packed, tau
    # MKL's complex factors can be wrong from about where the square of a column's norm overflows.
    scales = _scales(A)
    packed, tau = torch.geqrf(over(A, scales))
    return _unscaled(packed, scales), tau


def lapack_geqrf(A: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.geqrf`, with each reflector that it skips put back as its limit from nearby."""
    packed, tau = _vendor_geqrf(A)
    tau = tau.unsqueeze(-1)
    count = _reflector_count(A)
    skipped, rows = tau[..., :count, :] == 0, packed[..., :count, :]
    # On the CPU a look at the data is free, and saves passes over the matrix.
    if not A.is_cpu or skipped.any():
        # Threaded MKL also skips the last reflector of a complex matrix, whose pivot is not real.
        alpha = rows.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        beta = -torch.copysign(alpha.abs(), alpha.real)
        phase = torch.where(alpha == 0, -1, over(alpha, beta))  # the reflector, as a 1 x 1 matrix
        upper = torch.ones(rows.shape[-2:], dtype=torch.bool, device=A.device).triu()
        rows.copy_(torch.where(skipped & upper, rows * phase.conj(), rows))
        alpha.copy_(alpha.real.clone())
        tau[..., :count, :] += torch.where(skipped, 1 - phase, 0)
    if not A.is_cpu or not packed.sum().isfinite():
        spoiled = poison(A)
        packed -= spoiled
        tau -= spoiled
    return packed, tau

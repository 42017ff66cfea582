"""Norms and scalings that are safe from overflow and underflow."""

import torch
from torch import Tensor

from .._base.tolerances import HEADROOM


def over(X: Tensor, divisor: Tensor) -> Tensor:
    """X over a real divisor. Complex division would overflow at a subnormal one."""
    if not X.is_complex():
        return X / divisor
    return torch.view_as_complex(torch.view_as_real(X.resolve_conj()) / divisor.unsqueeze(-1))


def magnitudes(X: Tensor) -> Tensor:
    """The larger of each entry's real and imaginary parts: a size that cannot overflow."""
    X = X.resolve_conj()  # vmap cannot take the imaginary part of a conjugate view
    return torch.maximum(X.real.abs(), X.imag.abs()) if X.is_complex() else X.abs()


def column_scales(X: Tensor) -> Tensor:
    """As a row: the largest real or imaginary part in each column, or 1 for a zero column."""
    if X.shape[-2] == 0:
        return X.real.new_ones((*X.shape[:-2], 1, X.shape[-1]))
    largest = magnitudes(X).amax(-2, keepdim=True)
    return torch.where(largest == 0, 1, largest)


def column_norms(X: Tensor) -> Tensor:
    """The norms as a row, safe from overflow and underflow."""
    scales = column_scales(X)
    return squared_norms(over(X, scales)).unsqueeze(-2).sqrt() * scales


def poison(X: Tensor) -> Tensor:
    """For each matrix, as a 1 x 1 one: NaN if it holds a NaN or an infinity, else zero."""
    return (X * 0).sum((-2, -1), keepdim=True)


def squared_norms(X: Tensor) -> Tensor:
    """Of the columns, `(..., n)`. Smooth at zero, unlike the square of a norm."""
    return (X * X.conj()).real.sum(-2)


def power_of_two(size: Tensor) -> Tensor:
    """A divisor near `size` that adds no rounding: 1 for 0 or NaN, the largest at overflow."""
    highest = 127 if size.dtype == torch.float32 else 1023
    return (size.log2() - 0.5).floor().nan_to_num(0, highest, 0).exp2()


def overflow_divisor(size: Tensor) -> Tensor:
    """1, unless `size` is near overflow: then what gives a factorization the room that it needs."""
    most = torch.finfo(size.dtype).max
    return size.clamp(most * HEADROOM, most) / (most * HEADROOM)

"""The functions that built-in bases are made of.

They get x as `(..., m, 1)`, or its predictors likewise, and each parameter as `(..., 1, members)`.
They make no tensor of their own, so their programs have no recorded constants.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb, log, pi, prod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..._base.arguments import cast
from ..._base.precision import is_lowered
from ..programs.special import polynomial, weideman


class Family(NamedTuple):
    """Terms of one form."""

    parameters: tuple[str, ...]  # of each member
    columns: Callable[..., Tensor]  # (*predictors, *common, *parameters) -> (..., m, columns)
    width: int = 1  # the columns of each member
    common: tuple[str, ...] = ()  # the parameters that come before the members'
    predictors: int = 1
    # If the columns of `x - origin` span those of x: (origin, their coefficients, *parameters) ->
    # those of the columns of x.
    relocate: Callable[..., Tensor] | None = None


def _decays(x: Tensor, rate: Tensor) -> Tensor:
    return (-rate * x).exp()


def _relocated_decays(origin: Tensor, c: Tensor, rate: Tensor) -> Tensor:
    """A coefficient may overflow, and must then not spoil the derivatives of the others."""
    exponent = rate * origin / 2  # in halves, since c may bring the product back into range
    lost = 2 * exponent + c.detach().abs().log().clamp(min=-exponent) > log(
        torch.finfo(c.dtype).max
    )
    half = torch.where(lost, 0, exponent).exp()
    return torch.where(
        lost, (c.detach() * torch.inf).nan_to_num(0, torch.inf, -torch.inf), c * half * half
    )


def _gaussians(x: Tensor, centre: Tensor, width: Tensor) -> Tensor:
    return (-0.5 * ((x - centre) / width).square()).exp()


def _lorentzians(x: Tensor, centre: Tensor, width: Tensor) -> Tensor:
    return (1 + ((x - centre) / width).square()).reciprocal()


def _in_pairs(first: Tensor, second: Tensor) -> Tensor:
    return torch.stack([first, second], -1).flatten(-2)


def _sinusoids(x: Tensor, rate: Tensor, frequency: Tensor) -> Tensor:
    envelope, phase = _decays(x, rate), frequency * x
    return _in_pairs(envelope * phase.cos(), envelope * phase.sin())


def _relocated_sinusoids(origin: Tensor, c: Tensor, rate: Tensor, frequency: Tensor) -> Tensor:
    a, b, phase = c[..., 0::2], c[..., 1::2], frequency * origin
    turned = a * phase.cos() - b * phase.sin(), a * phase.sin() + b * phase.cos()
    return _in_pairs(*(_relocated_decays(origin, part, rate) for part in turned))


def monomials(degree: int, *predictors: Tensor) -> Tensor:
    """Those up to this total degree, the lowest first."""
    columns = [
        prod(
            (x ** chosen.count(i) for i, x in enumerate(predictors) if i in chosen),
            start=predictors[0] ** 0,
        )
        for order in range(degree + 1)
        for chosen in combinations_with_replacement(range(len(predictors)), order)
    ]
    return torch.cat(columns, -1)


def _relocated_polynomial(origin: Tensor, c: Tensor) -> Tensor:
    terms, n = c.split(1, -1), c.shape[-1]
    columns = [
        sum((comb(j, i) * (-origin) ** (j - i) * terms[j] for j in range(i + 1, n)), terms[i])
        for i in range(n)
    ]
    return torch.cat(columns, -1)


def _size(value: Tensor) -> Tensor:
    """The absolute value, with the derivative from above at zero."""
    return torch.where(value < 0, -value, value)


def _voigts(x: Tensor, centre: Tensor, sigma: Tensor, gamma: Tensor) -> Tensor:
    """`Re w(z) / (sigma sqrt(2 pi))`, multiplied out so that sigma may be zero."""
    L, coefficients = weideman((x - centre).dtype == torch.float32)
    scale = 2**0.5 * _size(sigma)
    inverse = (L * scale + _size(gamma) - 1j * (x - centre)).reciprocal()
    ratio = scale * inverse
    value = (2 * polynomial(2 * L * ratio - 1, coefficients) * ratio + pi**-0.5) * inverse
    return value.real * pi**-0.5


def _spots(x: Tensor, y: Tensor, centre_x: Tensor, centre_y: Tensor, width: Tensor) -> Tensor:
    u, v = (x - centre_x) / width, (y - centre_y) / width
    return (-0.5 * (u * u + v * v)).exp()


def _blurred_decays(x: Tensor, onset: Tensor, width: Tensor, rate: Tensor) -> Tensor:
    """`exp(rate (lag / 2 - t)) erfc(z) / 2`, with `z = (lag - t) / (width sqrt(2))`.

    The first factor overflows where the second underflows, so erfc is written through erfcx.
    """
    t, width = x - onset, _size(width).clamp(min=torch.finfo(width.dtype).tiny ** 0.5)
    lag, u = rate * width * width, (t / width).clamp(-40, 40)  # beyond, exp(-u^2 / 2) is zero
    late, z = t > lag, (rate * width - u) * 0.5**0.5
    edge = 0.5 * (-0.5 * u * u).exp() * torch.special.erfcx(torch.where(late, -z, z).clamp(min=0))
    return torch.where(late, torch.where(late, rate * (lag / 2 - t), 0).exp() - edge, edge)


_PEAK = ("centre", "width")
EXPONENTIAL = Family(("rate",), _decays, relocate=_relocated_decays)
GAUSSIAN = Family(_PEAK, _gaussians)
LORENTZIAN = Family(_PEAK, _lorentzians)
DAMPED_SINUSOID = Family(("rate", "frequency"), _sinusoids, 2, relocate=_relocated_sinusoids)
POWER = Family((), monomials, relocate=_relocated_polynomial)  # has a member for each degree
VOIGT = Family(("centre", "sigma", "gamma"), _voigts)
SPOT = Family(("centre_x", "centre_y", "width"), _spots, predictors=2)
BLURRED = Family(("rate",), _blurred_decays, common=("onset", "width"))
CUSTOM = Family((), torch.empty)  # a part brings its own function and names

# Pickled bases hold these positions.
FAMILIES = (EXPONENTIAL, GAUSSIAN, LORENTZIAN, DAMPED_SINUSOID, POWER, VOIGT, SPOT, BLURRED, CUSTOM)
# The parameters whose sign has no effect.
SIZES = ("width", "sigma", "gamma")


def convolve(columns: Tensor, response: Tensor) -> Tensor:
    """`column[i] = sum_j response[j] column[i - j]`, for columns `(..., m, n)`."""
    if columns.is_complex():
        return torch.complex(convolve(columns.real, response), convolve(columns.imag, response))
    *batch, m, n = columns.shape
    # cuDNN convolves float32 in TF32 by default, and the CPU follows the setting for products.
    exposed = columns.is_cuda or (columns.is_cpu and (is_dynamo_compiling() or is_lowered()))
    rows = cast(columns.mT.reshape(-1, 1, m), torch.float64 if exposed else columns.dtype)
    kernel = response[:m].flip(0).to(rows).view(1, 1, -1)
    rows = torch.conv1d(rows, kernel, padding=kernel.shape[-1] - 1)
    return cast(rows[..., :m], columns.dtype).reshape(*batch, n, m).mT

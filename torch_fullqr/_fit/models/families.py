"""The functions that built-in bases are made of. csrc/fit/bases.h has the same in C++."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

Columns = tuple[Tensor, ...]


class Family(NamedTuple):
    """A function of x and of a few parameters, with one or two columns."""

    parameters: tuple[str, ...]
    columns: int
    values: Callable[..., Columns]  # (x, *parameters)
    # (x, *parameters, *values) -> every column by the first parameter, then by the next
    derivatives: Callable[..., Columns]


def _exponential(x: Tensor, rate: Tensor) -> Columns:
    return ((-rate * x).exp(),)


def _exponential_derivatives(x: Tensor, rate: Tensor, f: Tensor) -> Columns:
    return (-x * f,)


def _gaussian(x: Tensor, centre: Tensor, width: Tensor) -> Columns:
    return ((-0.5 * ((x - centre) / width).square()).exp(),)


def _gaussian_derivatives(x: Tensor, centre: Tensor, width: Tensor, f: Tensor) -> Columns:
    u = (x - centre) / width
    by_centre = f * u / width
    return by_centre, by_centre * u


def _lorentzian(x: Tensor, centre: Tensor, width: Tensor) -> Columns:
    return (1 / (1 + ((x - centre) / width).square()),)


def _lorentzian_derivatives(x: Tensor, centre: Tensor, width: Tensor, f: Tensor) -> Columns:
    u = (x - centre) / width
    by_centre = 2 * f * u * f / width
    return by_centre, by_centre * u


def _damped_sinusoid(x: Tensor, rate: Tensor, frequency: Tensor) -> Columns:
    envelope, phase = (-rate * x).exp(), frequency * x
    return envelope * phase.cos(), envelope * phase.sin()


def _damped_sinusoid_derivatives(
    x: Tensor, rate: Tensor, frequency: Tensor, cosine: Tensor, sine: Tensor
) -> Columns:
    return -x * cosine, -x * sine, -x * sine, x * cosine


EXPONENTIAL = Family(("rate",), 1, _exponential, _exponential_derivatives)
GAUSSIAN = Family(("centre", "width"), 1, _gaussian, _gaussian_derivatives)
LORENTZIAN = Family(("centre", "width"), 1, _lorentzian, _lorentzian_derivatives)
DAMPED_SINUSOID = Family(("rate", "frequency"), 2, _damped_sinusoid, _damped_sinusoid_derivatives)
POWER = Family((), 1, lambda x: (x,), lambda x, f: ())  # raised to its term's degree

# In the order of Family in csrc/fit/bases.h.
FAMILIES = (EXPONENTIAL, GAUSSIAN, LORENTZIAN, DAMPED_SINUSOID, POWER)

"""Built-in bases for `fit`.

Join them with `+`: `gaussians(2) + polynomial(1)` is two peaks on a slope. One part of a sum may
leave out its `count`, and then takes as many terms as the length of `alpha` allows. If every part
has a `count`, `fit` needs no `alpha0`.
"""

from collections.abc import Iterable as _Iterable
from numbers import Integral as _Integral
from typing import Any as _Any

from ._base.arguments import check_flags as _check_flags
from ._fit.arrays import as_tensor as _as_tensor
from ._fit.models import families as _families
from ._fit.models.builtin import Basis
from ._fit.models.builtin import Part as _Part
from ._fit.models.user import Function as _Function

__all__ = [
    "Basis",
    "blurred_exponentials",
    "convolved",
    "custom",
    "damped_sinusoids",
    "exponentials",
    "gaussians",
    "gaussians_2d",
    "lorentzians",
    "polynomial",
    "voigts",
]


def _check_size(caller: str, name: str, value: object, least: int) -> None:
    if not isinstance(value, _Integral) or isinstance(value, bool):
        raise TypeError(f"{caller}: `{name}` must be an integer; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{caller}: `{name}` must be at least {least}; got {value}.")


def _members(caller: str, family: _families.Family, count: int | None) -> Basis:
    if count is not None:
        _check_size(caller, "count", count, 1)
    text = f"{caller}({'' if count is None else f'count={count}'})"
    return Basis((_Part(_families.FAMILIES.index(family), count, text),))


def exponentials(constant: bool = False, *, count: int | None = None) -> Basis:
    """The columns `exp(-rate x)`, with one rate each in `alpha`, then ones if `constant`."""
    if type(constant) is int:
        raise TypeError(
            f"exponentials: `constant` must be True or False; got {constant}. For that many "
            f"terms write exponentials(count={constant})."
        )
    _check_flags("exponentials", constant=constant)
    decays = _members("exponentials", _families.EXPONENTIAL, count)
    return decays + polynomial(0) if constant else decays


def gaussians(count: int | None = None) -> Basis:
    """The columns `exp(-u^2 / 2)` for `u = (x - centre) / width`.

    `alpha` holds the centre and the width of each peak in turn. A coefficient is a peak's height,
    and a width is a standard deviation, whose sign has no effect.
    """
    return _members("gaussians", _families.GAUSSIAN, count)


def lorentzians(count: int | None = None) -> Basis:
    """The columns `1 / (1 + u^2)` for `u = (x - centre) / width`.

    `alpha` holds the centre and the width of each peak in turn. A coefficient is a peak's height,
    and a width is the half width at half height, whose sign has no effect.
    """
    return _members("lorentzians", _families.LORENTZIAN, count)


def damped_sinusoids(count: int | None = None) -> Basis:
    """The pairs of columns `exp(-rate x) cos(frequency x)` and `exp(-rate x) sin(frequency x)`.

    `alpha` holds the rate and the angular frequency of each pair in turn.
    """
    return _members("damped_sinusoids", _families.DAMPED_SINUSOID, count)


def voigts(count: int | None = None) -> Basis:
    """The columns `scipy.special.voigt_profile(x - centre, sigma, gamma)`, which have unit area.

    `alpha` holds the centre, sigma and gamma of each peak in turn: the standard deviation of the
    Gaussian and the half width of the Lorentzian. Either may be zero, and their signs have no
    effect.
    """
    return _members("voigts", _families.VOIGT, count)


def gaussians_2d(count: int | None = None) -> Basis:
    """The columns `exp(-|x - centre|^2 / (2 width^2))`, for an x of shape `(m, 2)`.

    `alpha` holds the two coordinates of the centre and the width of each spot in turn.
    """
    return _members("gaussians_2d", _families.SPOT, count)


def blurred_exponentials(count: int | None = None) -> Basis:
    """Decays `exp(-rate (x - onset))` from the onset on, convolved with a Gaussian of unit area.

    `alpha` holds the onset and the Gaussian's standard deviation, and then the rates.
    """
    return _members("blurred_exponentials", _families.BLURRED, count)


def polynomial(degree: int) -> Basis:
    """The columns `1, x, ..., x^degree`, which take nothing from `alpha`.

    Beside a part with several predictors they are `1, x1, x2, x1^2, x1 x2, x2^2` and so on.
    """
    _check_size("polynomial", "degree", degree, 0)
    family = _families.FAMILIES.index(_families.POWER)
    return Basis((_Part(family, int(degree) + 1, f"polynomial({degree})"),))


def custom(function: _Function, names: _Iterable[str]) -> Basis:
    """Your own function as a part of a sum.

    Args:
        function: Maps its own entries of `alpha`, as a vector, and x to `(m, n)` or to one column
            `(m,)`. It may be written in torch or in NumPy.
        names: One for each of those entries.
    """
    if not callable(function):
        raise TypeError(f"custom: `function` must be callable; got {type(function).__name__}.")
    listed = tuple(names) if isinstance(names, _Iterable) and not isinstance(names, str) else None
    if listed is None or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"custom: `names` must be a list of strings; got {names!r}.")
    text = f"custom({getattr(function, '__name__', type(function).__name__)}, {list(listed)})"
    return Basis((_Part(_families.FAMILIES.index(_families.CUSTOM), 1, text, function, listed),))


def convolved(basis: Basis, response: _Any) -> Basis:
    """The columns `sum_j response[j] * column[i - j]` of a basis, on evenly spaced points.

    Args:
        basis: A built-in one, or a function wrapped by `custom`. Its columns count as zero before
            the first point.
        response: A real vector, such as a measured instrument response. It is not normalized.
    """
    if not isinstance(basis, Basis):
        raise TypeError(
            f"convolved: `basis` must come from `bases`; got {type(basis).__name__}. Wrap a "
            "function in bases.custom(function, names)."
        )
    vector = _as_tensor("response", response)
    if vector.ndim != 1 or not len(vector) or vector.is_complex() or not vector.isfinite().all():
        raise ValueError(
            "convolved: `response` must be a vector of finite real numbers; got "
            f"{vector.dtype} of shape {tuple(vector.shape)}."
        )
    vector = vector if vector.requires_grad else vector.clone()
    parts = (
        part._replace(text=f"convolved({part.text}, response)", responses=(*part.responses, vector))
        for part in basis._parts
    )
    return Basis(tuple(parts))

"""Built-in bases for `fit`, with analytic derivatives and a compiled iteration on the CPU.

Join them with `+`: `gaussians(2) + polynomial(1)` is two peaks on a slope. One part of a sum may
leave out its `count`, and then takes as many terms as the length of `alpha` allows.
"""

from numbers import Integral as _Integral

from ._base.arguments import check_flags as _check_flags
from ._fit.models import families as _families
from ._fit.models.builtin import Basis
from ._fit.models.builtin import Part as _Part

__all__ = ["Basis", "damped_sinusoids", "exponentials", "gaussians", "lorentzians", "polynomial"]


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


def polynomial(degree: int) -> Basis:
    """The columns `1, x, ..., x^degree`, which take nothing from `alpha`."""
    _check_size("polynomial", "degree", degree, 0)
    family = _families.FAMILIES.index(_families.POWER)
    return Basis((_Part(family, int(degree) + 1, f"polynomial({degree})"),))

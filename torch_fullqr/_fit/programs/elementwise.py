"""torch's elementwise functions on columns, by the names under which a recording sees them.

Each takes torch's arguments, with columns for tensors and numbers. One that it lacks, or a complex
argument of a real function, raises a TypeError.
"""

import operator
from collections.abc import Callable, Sequence
from math import log, pi
from typing import Any

from . import complexes, functions
from .complexes import Complex, Number, choose, each_part, of
from .graph import Real, where

Function = Callable[..., Number]


def _either(for_real: Function, for_complex: Function | None = None) -> Function:
    def function(*arguments: Number) -> Number:
        if all(isinstance(z, Real) for z in arguments):
            return for_real(*arguments)
        if for_complex is None:
            raise TypeError("of a complex number")
        return for_complex(*map(of, arguments))

    return function


plus, minus, times, over = (
    _either(f, f) for f in (operator.add, operator.sub, operator.mul, operator.truediv)
)
_power = _either(functions.power, complexes.power)
_log, _exp = _either(functions.log, complexes.log), _either(functions.exp, complexes.exp)


def _scaled(z: Number, factor: float) -> Number:
    return each_part(lambda x: x * factor, z)


def _number(like: Number, value: float) -> Real:
    return of(like).re.lift(value)


def _add(a: Number, other: Number, *, alpha: Number | None = None) -> Number:
    return plus(a, other if alpha is None else times(alpha, other))


def _subtract(a: Number, other: Number, *, alpha: Number | None = None) -> Number:
    return minus(a, other if alpha is None else times(alpha, other))


def _clamp(x: Real, min: Real | None = None, max: Real | None = None) -> Real:
    x = x if min is None else functions.maximum(x, min)
    return x if max is None else functions.minimum(x, max)


def _softplus(x: Real, beta: Real | float = 1, threshold: Real | float = 20) -> Real:
    return where(x * beta > threshold, x, functions.log1p(functions.exp(x * beta)) / beta)


def _polynomial(z: Number, coefficients: Sequence[float]) -> Number:
    if isinstance(z, Complex):
        return complexes.polynomial(z, coefficients)
    return functions.polynomial(z, coefficients)


def _either_way(a: Real, b: Real) -> Real:
    return where(a, 1, where(b, 1, 0))


_REAL: dict[str, Function] = {
    "sign sgn": functions.sign,
    "maximum": functions.maximum,
    "minimum": functions.minimum,
    "relu": lambda x: where(x <= 0, 0, x),
    "heaviside": lambda x, values: where(x.equals(0), values, x > 0).held(),
    "copysign": lambda a, b: functions.absolute(a) * a.lift(1).apply("copysign", b),
    "floor": functions.floor,
    "ceil": lambda x: -functions.floor(-x),
    "round": functions.nearest,
    "remainder __mod__": lambda a, b: a - b * functions.floor(a.apply("divide", b)),
    "hypot": functions.hypot,
    "expm1": functions.expm1,
    "log1p": functions.log1p,
    "sinc": functions.sinc,
    "atan arctan": functions.atan,
    "atan2 arctan2": functions.atan2,
    "asin arcsin": functions.asin,
    "acos arccos": functions.acos,
    "asinh arcsinh": functions.asinh,
    "acosh arccosh": functions.acosh,
    "atanh arctanh": functions.atanh,
    "sigmoid expit": functions.sigmoid,
    "logit": lambda x: functions.log(x / (1 - x)),
    "log_sigmoid": lambda x: -functions.logaddexp(x.lift(0), -x),
    "silu": lambda x: x * functions.sigmoid(x),
    "logaddexp": functions.logaddexp,
    "xlogy": lambda x, y: where(x.equals(0), 0, x * functions.log(y)),
    "erf": functions.erf,
    "erfc": functions.erfc,
    "erfcx": functions.erfcx,
    "ndtr": lambda x: 0.5 * functions.erfc(x * -(0.5**0.5)),
    "lgamma gammaln": functions.lgamma,
    "digamma psi": functions.digamma,
    "deg2rad": lambda x: x * (pi / 180),
    "rad2deg": lambda x: x * (180 / pi),
    "complex": Complex,
    "polar": complexes.polar,
}
# These give 1 or 0.
_LOGICAL: dict[str, Function] = {
    "lt less __lt__": operator.lt,
    "le less_equal __le__": operator.le,
    "gt greater __gt__": operator.gt,
    "ge greater_equal __ge__": operator.ge,
    "eq __eq__": Real.equals,
    "ne not_equal __ne__": lambda a, b: 1 - a.equals(b),
    "logical_and bitwise_and __and__ __rand__": lambda a, b: where(a, where(b, 1, 0), 0),
    "logical_or bitwise_or __or__ __ror__": _either_way,
    "logical_not bitwise_not __invert__": lambda x: x.equals(0),
    "isnan": lambda x: 1 - x.equals(x),
    "isfinite": functions.is_finite,
}
# These mean the same for integers.
_EXACT: dict[str, Function] = {
    "add __add__ __radd__": _add,
    "sub subtract __sub__": _subtract,
    "rsub __rsub__": lambda a, other: minus(other, a),
    "mul multiply __mul__ __rmul__": lambda a, other: times(a, other),
    "neg negative __neg__": lambda z: _scaled(z, -1),
    "positive __pos__": lambda z: z,
    "where": lambda condition, input, other: choose(condition, input, other),
    "masked_fill": lambda z, mask, value: choose(mask, value, z),
}
_OTHERS: dict[str, Function] = {
    "div divide true_divide __truediv__": lambda a, other: over(a, other),
    "__rdiv__ __rtruediv__": lambda a, other: over(other, a),
    "reciprocal": lambda z: over(_number(z, 1), z),
    "pow __pow__": lambda a, exponent: _power(a, exponent),
    "__rpow__": lambda a, other: _power(other, a),
    "square": lambda z: times(z, z),
    "sqrt": _either(functions.sqrt, complexes.sqrt),
    "rsqrt": lambda z: _power(z, _number(z, -0.5)),
    "abs absolute __abs__": _either(functions.absolute, complexes.absolute),
    "angle": lambda z: complexes.angle(of(z)),
    "real": lambda z: of(z).re,
    "imag": lambda z: of(z).im,
    "conj conj_physical": _either(lambda x: x, Complex.conj),
    "exp": _exp,
    "exp2": lambda z: _exp(_scaled(z, log(2))),
    "log": _log,
    "log2": lambda z: _scaled(_log(z), 1 / log(2)),
    "log10": lambda z: _scaled(_log(z), 1 / log(10)),
    **{
        name: _either(getattr(functions, name), getattr(complexes, name))
        for name in ("cos", "sin", "tan", "cosh", "sinh", "tanh")
    },
    "clamp clip clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "softplus": _softplus,
    "lerp": lambda a, end, weight: plus(a, times(weight, minus(end, a))),
    "polynomial": _polynomial,
}


def _by_name(table: dict[str, Any]) -> dict[str, Function]:
    return {name: function for names, function in table.items() for name in names.split()}


LOGICAL, EXACT = frozenset(_by_name(_LOGICAL)), frozenset(_by_name(_EXACT))
FUNCTIONS = _by_name(
    {names: _either(function) for names, function in (_REAL | _LOGICAL).items()} | _EXACT | _OTHERS
)

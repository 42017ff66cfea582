"""Real functions, in terms of the graph's operations."""

from collections.abc import Sequence
from math import factorial, inf, nan, pi

import numpy

from .graph import Block, Real, where
from .special import weideman

_TWO_OVER_ROOT_PI = 2 / pi**0.5
# Integer powers up to this are products, which are exact to a few roundings.
MOST_FACTORS = 64


def horner(operation: str, coefficients: Sequence[float], *z: Real) -> Real:
    """The value of a polynomial operation. The kernels take an even number of coefficients."""
    padded = numpy.array([0.0] * (len(coefficients) % 2) + [*coefficients])
    graph, block = z[0].graph, Block(padded, False)
    return Real(graph, graph.node(operation, *(part.node for part in z), block=block))


def differentiated(coefficients: Sequence[float]) -> list[float]:
    """The coefficients of the derivative, the highest first."""
    return [c * (len(coefficients) - 1 - j) for j, c in enumerate(coefficients[:-1])]


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    slope = horner("polynomial", differentiated(coefficients), x)
    return horner("polynomial", coefficients, x).varying((x, slope))


def _series(x: Real, coefficients: Sequence[float]) -> Real:
    """With the lowest coefficient first."""
    return polynomial(x, coefficients[::-1])


def sign(x: Real) -> Real:
    return (x > 0) - (x < 0)


def absolute(x: Real) -> Real:
    return x.apply("copysign", 0).varying((x, sign(x)))


def _extreme(operation: str, a: Real, b: Real | float) -> Real:
    value = a.apply(operation, b)
    return Real(a.graph, value.node, where(value.equals(a), a, b).tangents)


def maximum(a: Real, b: Real | float) -> Real:
    return _extreme("maximum", a, b)


def minimum(a: Real, b: Real | float) -> Real:
    return _extreme("minimum", a, b)


def floor(x: Real) -> Real:
    return x.apply("floor", x)


def nearest(x: Real) -> Real:
    return x.apply("round", x)


def sqrt(x: Real) -> Real:
    value = x.apply("sqrt")
    return value.varying((x, 0.5 / value))


def exp(x: Real) -> Real:
    value = x.lift(1) if x.literal == 0 else x.apply("exp")
    return value.varying((x, value))


def log(x: Real) -> Real:
    return x.apply("log").varying((x, 1 / x))


def log1p(x: Real) -> Real:
    return x.apply("log1p").varying((x, 1 / (1 + x)))


def expm1(x: Real) -> Real:
    near_zero = x * _series(x, [1 / factorial(j + 1) for j in range(8 if x.graph.single else 14)])
    return where(absolute(x) < 0.5, near_zero, exp(x) - 1).varying((x, exp(x)))


def _power_by_logarithm(a: Real, b: Real) -> Real:
    size = exp(b.apply("times", log(absolute(a))))
    half = b * 0.5
    parity = where(floor(half).equals(half), 1, where(floor(b).equals(b), -1, nan))
    return where(a < 0, parity * size, size)


def power(a: Real, b: Real) -> Real:
    if (n := b.literal) is not None and abs(n) <= MOST_FACTORS and (2 * n) % 1 == 0:
        if n <= 0:
            return 1 / power(a, a.lift(-n)) if n else a.lift(1)
        if n < 2:
            return sqrt(a) if n < 1 else a * power(a, a.lift(n - 1))
        root = power(a, a.lift(n // 2))
        return root * root * power(a, a.lift(n % 2))
    value = _power_by_logarithm(a, b)
    by_base = b.apply("times", _power_by_logarithm(a, b - 1))
    return value.varying((a, by_base), (b, value.apply("times", log(a))))


def unit_of(x: Real, y: Real) -> Real:
    """A constant by which x and y can be multiplied, so that their squares are in range."""
    limit = 2.0**120 if x.graph.single else 2.0**1000
    return (1 / minimum(maximum(maximum(absolute(x), absolute(y)), 1 / limit), limit)).held()


def hypot(x: Real, y: Real) -> Real:
    unit = unit_of(x, y)
    u, v = x * unit, y * unit
    return sqrt(u * u + v * v) / unit


def cos(x: Real) -> Real:
    return x.lift(1) if x.literal == 0 else x.apply("cos").varying((x, -x.apply("sin")))


def sin(x: Real) -> Real:
    return x if x.literal == 0 else x.apply("sin").varying((x, x.apply("cos")))


def tan(x: Real) -> Real:
    value = sin(x) / cos(x)
    return value.varying((x, 1 + value * value))


def sinc(x: Real) -> Real:
    t = pi * x
    near_zero = _series(-(t * t), [1 / factorial(2 * j + 1) for j in range(8)])
    return where(absolute(t) < 0.5, near_zero, sin(t) / t)


def atan2(y: Real, x: Real) -> Real:
    r = hypot(x, y)
    return y.apply("atan2", x).varying((y, x / r / r), (x, -y / r / r))


def atan(x: Real) -> Real:
    return x.apply("atan2", 1).varying((x, 1 / (1 + x * x)))


def asin(x: Real) -> Real:
    cosine = sqrt((1 - x) * (1 + x))
    return x.apply("atan2", cosine).varying((x, 1 / cosine))


def acos(x: Real) -> Real:
    sine = sqrt((1 - x) * (1 + x))
    return sine.apply("atan2", x).varying((x, -1 / sine))


def cosh(x: Real) -> Real:
    return (0.5 * (exp(x) + exp(-x))).varying((x, 0.5 * (expm1(x) - expm1(-x))))


def sinh(x: Real) -> Real:
    return (0.5 * (expm1(x) - expm1(-x))).varying((x, cosh(x)))


def tanh(x: Real) -> Real:
    e = expm1(-2 * absolute(x))
    value = (e / (2 + e)).apply("copysign", x)
    return value.varying((x, 1 - value * value))


def asinh(x: Real) -> Real:
    size, r = absolute(x), hypot(x, x.lift(1))
    return log1p(size + size * (size / (1 + r))).apply("copysign", x).varying((x, 1 / r))


def acosh(x: Real) -> Real:
    r = sqrt(x - 1) * sqrt(x + 1)
    return log1p(x - 1 + r).varying((x, 1 / r))


def atanh(x: Real) -> Real:
    return 0.5 * (log1p(x) - log1p(-x))


def sigmoid(x: Real) -> Real:
    value = 1 / (1 + exp(-x))
    return value.varying((x, value * (1 - value)))


def logaddexp(a: Real, b: Real) -> Real:
    value = maximum(a, b) + log1p(exp(-absolute(a - b)))
    return value.varying((a, sigmoid(a - b)), (b, sigmoid(b - a)))


def _erfcx_of_size(x: Real) -> Real:
    """`w(i |x|)`."""
    L, coefficients = weideman(x.graph.single)
    inverse = 1 / (L + absolute(x))
    return (2 * polynomial(2 * L * inverse - 1, coefficients) * inverse + pi**-0.5) * inverse


def erfcx(x: Real) -> Real:
    value = where(x < 0, 2 * exp(x * x) - _erfcx_of_size(x), _erfcx_of_size(x))
    return value.varying((x, 2 * x * value - _TWO_OVER_ROOT_PI))


def erfc(x: Real) -> Real:
    bell = exp(-(x * x))
    tail = bell * _erfcx_of_size(x)
    return where(x < 0, 2 - tail, tail).varying((x, -_TWO_OVER_ROOT_PI * bell))


def erf(x: Real) -> Real:
    terms = [_TWO_OVER_ROOT_PI / (factorial(j) * (2 * j + 1)) for j in range(12)]
    bell = exp(-(x * x))
    far = (1 - bell * _erfcx_of_size(x)).apply("copysign", x)
    value = where(absolute(x) < 0.5, x * _series(-(x * x), terms), far)
    return value.varying((x, _TWO_OVER_ROOT_PI * bell))


def digamma(x: Real) -> Real:
    """By reflection, ten steps of the recurrence, and the asymptotic series (DLMF 5.5, 5.11)."""
    z, steps = where(x < 0, 1 - x, x), 10
    w = 1 / (z + steps)
    bernoulli = [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
    value = log(z + steps) - 0.5 * w - _series(w * w, bernoulli)
    for step in range(steps):
        value = value - 1 / (z + step)
    return where(x < 0, value - pi / tan(pi * x), value)


def lgamma(x: Real) -> Real:
    return x.apply("lgamma", x).varying((x, digamma(x)))


def is_finite(x: Real) -> Real:
    return absolute(x) < inf

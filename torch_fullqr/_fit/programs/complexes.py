"""Complex arithmetic on pairs of real columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from . import functions as real
from .graph import Graph, Real, where


@dataclass(frozen=True, eq=False)
class Complex:
    """A part that is the literal zero costs nothing."""

    re: Real
    im: Real

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def scaled(self, factor: Real | float) -> "Complex":
        return Complex(self.re * factor, self.im * factor)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex") -> "Complex":
        re = self.re * other.re - self.im * other.im
        return Complex(re, self.re * other.im + self.im * other.re)

    def __truediv__(self, other: "Complex") -> "Complex":
        if other.im.literal == 0:
            return Complex(self.re / other.re, self.im / other.re)
        unit = real.unit_of(other.re, other.im)
        z = other.scaled(unit)
        return self * z.conj().scaled(unit / (z.re * z.re + z.im * z.im))


Number = Real | Complex


def literal(graph: Graph, value: complex) -> Number:
    """A Python number."""
    if isinstance(value, complex):
        return Complex(graph.literal(value.real), graph.literal(value.imag))
    return graph.literal(float(value))


def of(z: Number) -> Complex:
    """Any column as a complex one."""
    return z if isinstance(z, Complex) else Complex(z, z.lift(0))


def each_part(f: Callable[..., Real], *arguments: Number) -> Number:
    """A function that acts on the real and the imaginary parts alike."""
    if all(isinstance(z, Real) for z in arguments):
        return f(*arguments)
    return Complex(f(*(of(z).re for z in arguments)), f(*(of(z).im for z in arguments)))


def choose(condition: Real, a: Number, b: Number) -> Number:
    """`where`, for either kind."""
    return each_part(lambda a, b: where(condition, a, b), a, b)


def polar(size: Real, phase: Real) -> Complex:
    return Complex(size * real.cos(phase), size * real.sin(phase))


def absolute(z: Complex) -> Real:
    return real.hypot(z.re, z.im)


def angle(z: Complex) -> Real:
    return real.atan2(z.im, z.re)


def _holomorphic(value: Complex, z: Complex, slope: Complex) -> Complex:
    re = value.re.varying((z.re, slope.re), (z.im, -slope.im))
    return Complex(re, value.im.varying((z.re, slope.im), (z.im, slope.re)))


def exp(z: Complex) -> Complex:
    value = polar(real.exp(z.re), z.im)
    return _holomorphic(value, z, value)


def log(z: Complex) -> Complex:
    return Complex(real.log(absolute(z)), angle(z))


def power(a: Complex, b: Complex) -> Complex:
    one = of(a.re.lift(1))
    n = b.re.literal if b.im.literal == 0 else None
    if n is not None and abs(n) <= real.MOST_FACTORS and n % 1 == 0:
        if n <= 0:
            return one / power(a, of(a.re.lift(-n))) if n else one
        root = power(a, of(a.re.lift(n // 2)))
        return root * root * (a if n % 2 else one)
    if b.im.literal == 0:
        return polar(real.power(absolute(a), b.re), b.re * angle(a))
    return exp(b * log(a))


def sqrt(z: Complex) -> Complex:
    return power(z, of(z.re.lift(0.5)))


def cosh(z: Complex) -> Complex:
    return Complex(real.cosh(z.re) * real.cos(z.im), real.sinh(z.re) * real.sin(z.im))


def sinh(z: Complex) -> Complex:
    return Complex(real.sinh(z.re) * real.cos(z.im), real.cosh(z.re) * real.sin(z.im))


def tanh(z: Complex) -> Complex:
    """`sinh / cosh`, with the factor that overflows taken out of both."""
    t, cosine, sine = real.tanh(z.re), real.cos(z.im), real.sin(z.im)
    return Complex(t * cosine, sine) / Complex(cosine, t * sine)


def _turned(z: Complex, quarters: int) -> Complex:
    """Times i or -i."""
    return Complex(z.im * -quarters, z.re * quarters)


def cos(z: Complex) -> Complex:
    return cosh(_turned(z, 1))


def sin(z: Complex) -> Complex:
    return _turned(sinh(_turned(z, 1)), -1)


def tan(z: Complex) -> Complex:
    return _turned(tanh(_turned(z, 1)), -1)


def polynomial(z: Complex, coefficients: Sequence[float]) -> Complex:
    def value(terms: Sequence[float]) -> Complex:
        parts = "polynomial_real", "polynomial_imaginary"
        return Complex(*(real.horner(part, terms, z.re, z.im) for part in parts))

    return _holomorphic(value(coefficients), z, value(real.differentiated(coefficients)))

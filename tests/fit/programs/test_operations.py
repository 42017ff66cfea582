"""Each operation that a program covers, and random expressions of them, against torch."""

import random

import numpy as np
import pytest
import scipy.special
import torch
from fit.problems import close
from fit.programs.recorded import check, model_of, values_and_jacobian
from torch import fft, special
from torch.nn import functional as F

from torch_fullqr._backends.native import INSTRUCTION_SETS
from torch_fullqr._backends.select import force

M = 21
X = torch.linspace(0.1, 2, M, dtype=torch.float64)
ALPHA = torch.tensor([0.7, 1.3, -0.4], dtype=torch.float64)
GENERATOR = torch.Generator().manual_seed(0)
MATRIX, KERNEL = (torch.randn(s, dtype=torch.float64, generator=GENERATOR) for s in ((M, M), (5,)))


def positive(u):
    return u * u + 0.3


def inside(u):
    return 0.9 * torch.sin(u)


# Each is smooth almost everywhere, and of moderate size, for any real argument of moderate size.
UNARY = [
    *(
        torch.neg,
        torch.abs,
        torch.square,
        torch.sin,
        torch.cos,
        torch.tanh,
        torch.atan,
        torch.asinh,
    ),
    *(torch.sigmoid, torch.erf, torch.erfc, torch.sinc, torch.relu, torch.sign, torch.floor),
    *(torch.ceil, torch.round, torch.deg2rad, special.ndtr, F.softplus, F.logsigmoid, F.silu),
    *(
        lambda u, f=f: f(inside(u))
        for f in (
            torch.exp,
            torch.expm1,
            torch.exp2,
            torch.log1p,
            torch.tan,
            torch.asin,
            torch.acos,
            torch.sinh,
            torch.cosh,
            torch.atanh,
            special.erfcx,
        )
    ),
    *(
        lambda u, f=f: f(positive(u))
        for f in (
            torch.log,
            torch.log2,
            torch.log10,
            torch.sqrt,
            torch.rsqrt,
            torch.reciprocal,
            torch.lgamma,
            special.erfcx,
        )
    ),
    lambda u: torch.digamma(30 + positive(u)),  # torch's derivative is rough for small ones
    lambda u: torch.acosh(1 + positive(u)),
    lambda u: torch.logit(0.5 + inside(u) / 2),
    lambda u: 2 - u / 3 + 1 / positive(u),
    lambda u: (
        u**3 / 9 + positive(u) ** -2 + positive(u) ** 1.5 + positive(u) ** 0.37 + 2 ** inside(u)
    ),
    lambda u: u.clamp(-0.31, 0.83) + u.clamp(min=0.11) + torch.clamp(u, max=0.57),
    lambda u: u % 0.77,
    lambda u: u.flip(0) + u.roll(3) + u[-1],
    lambda u: torch.cat([u[5:], 2 * u[:5]]),
    lambda u: u.view(3, 7).T.flatten(),
    lambda u: F.pad(u, (2, 0))[:-2],
    lambda u: MATRIX @ u / 4 + u @ MATRIX / 4,
    lambda u: u / positive(u).sum() + u.mean() + u.cumsum(0) / 9,
    lambda u: u / (1 + u.norm()) + (u + X).max() - (u + X).amin() + u.softmax(0) + u.logsumexp(0),
    lambda u: F.conv1d(u.view(1, 1, -1), KERNEL.view(1, 1, -1), padding=2).flatten() / 3,
    lambda u: (1j * u).exp().real + (u + 2j).reciprocal().imag + (u - 1j).abs(),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.logaddexp, lambda u, v: torch.lerp(u, v, 0.3)),
    lambda u, v: torch.maximum(u, v + 0.013) - torch.min(u, v - 0.017),
    lambda u, v: u / positive(v),
    lambda u, v: positive(u) ** inside(v),
    lambda u, v: torch.atan2(u, positive(v)) + torch.hypot(u, positive(v)),
    lambda u, v: torch.where((u > v + 0.013) & ~(X > 1.5) | (u <= -0.51), u, 2 * v),
    lambda u, v: u.where(v < 0.21, 0.5) + (u >= 0.33) * v + u.masked_fill(X < 1, 2.0),
    lambda u, v: torch.xlogy(u, positive(v)),
    lambda u, v: torch.stack([u, v], -1) @ KERNEL[:2] + torch.stack([u, v]).prod(0),
]


def expression(choose, depth):
    if depth == 0:
        i, j = choose.randrange(3), choose.randrange(3)
        return choose.choice(
            [lambda a, x: a[i] * x + a[j], lambda a, x: x - a[i], lambda a, x: a[i].expand(M)]
        )
    if choose.random() < 0.6:
        f, u = choose.choice(UNARY), expression(choose, depth - 1)
        return lambda a, x: f(u(a, x))
    f, u, v = choose.choice(BINARY), expression(choose, depth - 1), expression(choose, depth - 1)
    return lambda a, x: f(u(a, x), v(a, x))


@pytest.fixture(params=[(None, name) for name in INSTRUCTION_SETS] + [("portable", None)], ids=str)
def each_interpreter(request):
    with force(*request.param):
        yield


def test_every_operation(each_interpreter):
    def basis(a, x):
        u, v = a[0] * x - a[1] + 0.05, a[2] * x * x + a[0]
        return torch.stack([f(u) for f in UNARY] + [f(u, v) for f in BINARY], 1)

    check(basis, ALPHA, X)


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions(seed):
    choose = random.Random(seed)
    columns = [expression(choose, choose.randint(1, 4)) for _ in range(8)]
    check(lambda a, x: torch.stack([f(a, x) for f in columns], -1), ALPHA, X, seed % 2 == 1, 1e-10)


def test_single_precision(each_interpreter):
    functions = (
        torch.exp,
        torch.expm1,
        torch.erf,
        special.erfcx,
        torch.tanh,
        torch.sinc,
        torch.log1p,
    )

    def basis(a, x):
        return torch.stack(
            [f(a[0] * x + a[2]) for f in functions] + [x ** a[1], (x + a[0]).log()], 1
        )

    check(basis, ALPHA.float(), X.float(), tolerance=2e-6)


def test_complex_operations(each_interpreter):
    functions = torch.exp, torch.log, torch.sqrt, torch.sin, torch.cos, torch.tan, torch.sinh
    functions += torch.cosh, torch.tanh, torch.reciprocal, torch.square, torch.conj, torch.rsqrt

    def basis(a, x):
        z, w = a[0] * x - 1 + 1j * a[1] * x, torch.complex(a[2] * x, 1 + 0 * x)
        columns = [f(z) for f in functions] + [
            z / w,
            z**-3,
            z ** a[0],
            z**w,
            2**z,
            z.abs() * z.angle(),
        ]
        columns += [
            torch.polar(x * a[0], a[1] - x),
            torch.where(x > 1, z, 2j),
            (MATRIX * (1 + 2j)) @ z,
        ]
        return torch.stack(
            [*columns, torch.view_as_real(z * w).sum(-1), fft.ifft(fft.fft(z) * w)], 1
        )

    check(basis, ALPHA, X)


def filled(a, x):
    Phi = torch.empty(len(x), 4)
    Phi[:, 0] = 1
    column = Phi[:, 2]
    for j in range(3):
        Phi[:, j + 1] = torch.exp(-a[j] * x)
    Phi[::2, 1:3] *= a[0]
    Phi[:, 3] += column
    return Phi


def accumulated(a, x):
    total, scale = torch.zeros_like(x), torch.ones_like(x)
    for rate in a:
        total += scale + torch.cos(rate * x)
        scale *= 0.5
    total[x > 1] = a[0]
    return total.exp_()[:, None]


def through_a_view(a, x):
    u = a[0] * x
    head = u[:5]
    u.mul_(a[1])
    return torch.cat([head, u[5:] + head.sum()])[:, None]


def long_chain(a, x):
    total = 0
    for i in range(1500):
        total = total * 0.5 + a[i % 3] * x
    return total[:, None]


def blurred_spot(a, x):
    image = torch.outer(torch.exp(-((x[:3] - a[0]) ** 2)), torch.exp(-((x[:7] - a[1]) ** 2)))
    return F.conv2d(image[None], MATRIX[None, None, :3, :3], padding=1).reshape(-1, 1)


def on_a_grid(a, x):
    u, v = torch.meshgrid(x[:3] * a[0], x[:7] - a[1], indexing="ij")
    return torch.hypot(u, v).reshape(-1, 1)


FORMS = {
    "broadcast": lambda a, x: torch.exp(-x[:, None] * a),
    "slices": lambda a, x: torch.cat(
        [x[:, None] ** a[:2], x[:, None] - a[[2, 0]], a[1::2].expand(M, 1)], 1
    ),
    "unpacked": lambda a, x: torch.column_stack([(lambda p, q, r: p * x + q * r)(*a), x**0]),
    "predictors": lambda a, x: (torch.stack([x, x * x], 1) - a[:2]).square().sum(-1, keepdim=True),
    "linear in alpha": lambda a, x: (x[:, None] ** torch.arange(3) @ a).exp()[:, None],
    "einsum": lambda a, x: torch.einsum("ij,jk->ik", MATRIX, torch.outer(x, a).sin()),
    "pieces": lambda a, x: torch.cat([a[0] * x[:4], a[1] + x[4:9], x[9:] ** a[2]])[:, None],
    "a parameter for each point": lambda a, x: (a[torch.arange(M) % 3] * x)[:, None],
    "response as the input": lambda a, x: (
        F.conv1d(F.pad(MATRIX[0], (M - 1, 0))[None], torch.exp(-a[0] * x).flip(0).view(1, 1, M)).T
    ),
    "both sides of a convolution": lambda a, x: (
        F.conv1d((a[0] * x).sin()[None], torch.exp(a[1] * KERNEL).view(1, 1, 5), padding="same").T
    ),
    "by FFT": lambda a, x: fft.irfft(fft.rfft((a[0] * x).exp(), 2 * M) * fft.rfft(KERNEL, 2 * M))[
        :M, None
    ],
    "area": lambda a, x: ((a[0] * x).exp() / torch.trapezoid((a[0] * x).exp(), x))[:, None],
    "distances": lambda a, x: torch.cdist(x[:, None], a[:, None]),
    "network": lambda a, x: F.linear(F.linear(x[:, None] * a, MATRIX[:, :3], X).tanh(), MATRIX[:2]),
    "casts": lambda a, x: ((x > a[0]).to(x.dtype) * a[1].double().clone()).type_as(x)[:, None],
    "no parameter": lambda a, x: x[:, None],
    "no column": lambda a, x: x.new_empty(len(x), 0),
    **{f.__name__: f for f in (filled, accumulated, through_a_view, blurred_spot, on_a_grid)},
}


@pytest.mark.parametrize("per_curve_x", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_ways_to_write_a_basis(form, per_curve_x):
    if per_curve_x and form == "accumulated":
        assert "indexes by" in model_of(accumulated, ALPHA, X, True).obstacle
    elif form == "no column":
        assert model_of(FORMS[form], ALPHA, X, per_curve_x).program.code.sizes.coefficients == 0
    else:
        check(FORMS[form], ALPHA, X, per_curve_x)


def test_a_chain_deeper_than_the_interpreter_can_recurse():
    Phi, _ = values_and_jacobian(model_of(long_chain, ALPHA, X), ALPHA, X)
    close(Phi, long_chain(ALPHA, X), 1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("function", "reference", "low", "high"),
    [
        (torch.log, np.log, -45, 38),
        (torch.log1p, np.log1p, -30, 30),
        (torch.expm1, np.expm1, -30, 1.5),
        (torch.tanh, np.tanh, -30, 30),
        (torch.asinh, np.arcsinh, -30, 30),
        (torch.erf, scipy.special.erf, -30, 3),
        (special.erfcx, scipy.special.erfcx, -30, 30),
        (torch.digamma, scipy.special.digamma, 0.5, 30),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_functions_keep_their_relative_accuracy(
    function, reference, low, high, dtype, each_interpreter
):
    x, one = torch.logspace(low, high, 2001).to(dtype), torch.ones(1, dtype=dtype)
    model = model_of(lambda a, x: function(a * x)[:, None], one, x)
    close(
        values_and_jacobian(model, one, x)[0][:, 0],
        reference(x.double().numpy()),
        16 * torch.finfo(dtype).eps,
    )


def test_values_outside_a_domain(each_interpreter):
    def basis(a, x):
        u = a[0] * x
        return torch.stack(
            [u.log(), u.sqrt(), u ** a[1], u ** (a[1] / 2), u.clamp(0, 1), u.exp(), u.log1p()], 1
        )

    x, alpha = (
        torch.tensor([-torch.inf, -2, -1, 0, 0.5, torch.inf, torch.nan]),
        torch.tensor([1.0, 3]),
    )
    found = values_and_jacobian(model_of(basis, alpha, x), alpha, x)[0]
    torch.testing.assert_close(found[1:], basis(alpha, x)[1:], equal_nan=True)

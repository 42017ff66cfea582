"""Poisson and robust fits, against SciPy on the same objective and against simulation."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit
from torch.autograd import gradcheck, gradgradcheck

import torch_fullqr as fq
from torch_fullqr import bases

ROBUST = ["soft_l1", "huber", "cauchy"]
T = torch.linspace(0, 12.5, 64, dtype=torch.float64)
DECAY = bases.exponentials(constant=True)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_outliers(*batch):
    return noisy_decays(*batch) + 0.5 * (torch.arange(50) % 11 == 5)


def mean_counts(total, background, rate=0.4):
    decay = torch.exp(-rate * T)
    return total * ((1 - background) * decay / decay.sum() + background / len(T))


def deviance(y, model):
    return 2 * (model - y + torch.xlogy(y, y) - torch.xlogy(y, model)).sum(-1)


@pytest.mark.parametrize("loss", ROBUST)
def test_robust_minimizers_agree_with_scipy(loss, either_path):
    y, weights = with_outliers(2), 1 + X
    result = fq.fit(DECAYS, X, y, START, weights=weights, loss=loss, f_scale=0.02)
    found = scipy.optimize.least_squares(
        lambda p: (weights * (y[1] - decays(p[3:], X) @ torch.tensor(p[:3]))).numpy(),
        [1.5, 1.5, 1.5, 0.6, 3],
        loss=loss,
        f_scale=0.02,
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
        jac="3-point",
    )
    close(torch.cat([result.coefficients[1], result.alpha[1]]), found.x, 1e-6)
    close(result.rss[1], 2 * found.cost, 1e-10)
    close(result.residual, weights * (y - result.predict(X)), atol=1e-13)


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("absolute", [False, True])
def test_robust_errors_match_the_scatter(loss, absolute):
    x = torch.linspace(0, 5, 200)
    y = DECAY([1.5], x).sum(1) + 0.01 * torch.randn(2000, 200)
    result = fq.fit(DECAY, x, y, [1.0], weights=100.0, loss=loss, absolute_sigma=absolute)
    close(result.alpha_stderr.mean(0), result.alpha.std(0), 0.06)


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("f_scale", [1e-3, 1e3])
def test_scales_far_from_the_noise(loss, f_scale):
    y = with_outliers(32)
    result = fq.fit(DECAYS, X, y, [0.6, 3], loss=loss, f_scale=f_scale, max_iter=1000)
    if f_scale > 1:
        close(result.alpha, fq.fit(DECAYS, X, y, [0.6, 3]).alpha, 1e-4)
    else:
        assert (result.alpha[:, 0] - 0.6).abs().max() < 0.1


@pytest.mark.parametrize(
    ("basis", "background", "options"),
    [
        (DECAY, 0.1, {}),
        (bases.exponentials(), 0, {}),
        (DECAY, 0, {"nonnegative": True}),
        (DECAY, 0, {}),
    ],
    ids=["background", "none", "held at zero", "free but absent"],
)
def test_poisson_minimizers_agree_with_scipy(basis, background, options, either_path):
    y = torch.poisson(mean_counts(200, background, 0.8).expand(2, -1))
    result = fq.fit(basis, T, y, [0.5], loss="poisson", **options)
    close(result.rss, deviance(y, result.predict(T).clamp(min=0)), 1e-7)
    assert (y == 0).sum() > 40 and result.predict(T).min() > -1e-7
    for counts, rss, alpha in zip(y, result.rss, result.alpha, strict=True):

        def model(p):
            return p[1] * np.exp(-p[0] * T.numpy()) + p[2:].sum()

        found = scipy.optimize.minimize(
            lambda p, y=counts: 2 * scipy.special.kl_div(y.numpy(), model(p).clip(1e-12)).sum(),
            [0.8, 30, 0.1][: 1 + result.coefficients.shape[1]],
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda p: p[1:] if options else model(p)[-1:],
            },
            options={"ftol": 1e-14, "maxiter": 500},
        )
        assert rss <= found.fun + 1e-7
        close(alpha, found.x[:1], 1e-4)


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("background", [0, 0.1])
@pytest.mark.parametrize("total", [300, 3000])
def test_poisson_fits_are_unbiased_efficient_and_cover(total, background, dtype):
    basis, mean = DECAY if background else bases.exponentials(), mean_counts(total, background)
    result = fq.fit(
        basis, T.to(dtype), torch.poisson(mean.expand(5000, -1)).to(dtype), [0.6], loss="poisson"
    )
    G = torch.cat([basis([0.4], T), (-T * (mean - total * background / 64))[:, None]], 1)
    bound = torch.linalg.inv(G.T @ (G / mean[:, None]))[-1, -1].sqrt()
    rate, error = result.alpha[:, 0], result.alpha_stderr[:, 0]
    assert abs(rate.mean() / 0.4 - 1) < 0.01 and abs(rate.std() / bound - 1) < 0.1
    assert 0.93 < ((rate - 0.4).abs() < 1.96 * error).double().mean() < 0.97


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_peak_without_background_from_a_narrow_start(dtype, either_path):
    x = torch.linspace(-30, 30, 121, dtype=dtype)
    y = torch.poisson(40 * torch.exp(-0.5 * (x / 2) ** 2))
    result = fq.fit(bases.gaussians(), x, y, [1, 0.5], loss="poisson")
    centre = (x * y).sum() / y.sum()
    close(result.alpha, torch.stack([centre, ((x - centre) ** 2 @ y / y.sum()).sqrt()]), 1e-3, 1e-4)


@pytest.mark.parametrize("shared", [True, [True]], ids=["all", "mask"])
@pytest.mark.parametrize("count", [3, 600])
def test_poisson_with_shared_rates_weights_and_an_offset(count, shared):
    y, used = torch.poisson(mean_counts(100, 0.2).expand(count, -1)), T < 11
    options = {"loss": "poisson", "offset": lambda a, x: 0.3 + 0 * x, "shared": shared}
    result = fq.fit(bases.exponentials(), T, y.where(used, -1), [0.6], weights=used, **options)
    rate = result.alpha.flatten()[0].clone().requires_grad_()
    c = result.coefficients.clone().requires_grad_()
    loss = deviance(y[:, used], c * torch.exp(-rate * T[used]) + 0.3).sum()
    close(result.rss, loss.item(), 1e-12)
    assert all(G.abs().max() < 1e-4 * count for G in torch.autograd.grad(loss, (rate, c)))


@pytest.mark.filterwarnings("ignore:fit")
@pytest.mark.parametrize("loss", ["poisson", "cauchy"])
def test_a_fit_does_not_depend_on_its_neighbours(loss):
    y = torch.poisson(mean_counts(300, 0.02).expand(16, -1))
    others = torch.cat([y[:1], torch.poisson(100 * torch.rand(15, 1) * mean_counts(300, 0.5, 2.0))])
    first, second = (
        fq.fit(DECAY, T, data, [0.6], loss=loss, nonnegative=True) for data in (y, others)
    )
    assert first.alpha[0].equal(second.alpha[0]) and first.coefficients[0].equal(
        second.coefficients[0]
    )


@pytest.mark.parametrize("loss", ["poisson", "soft_l1", "huber"])
def test_derivatives(loss):
    def f(y, x):
        result = fq.fit(DECAY, x, y, [0.6], loss=loss, tol=0)
        return torch.cat([result.alpha, result.coefficients, result.rss[None], result.residual[:2]])

    inputs = (
        (torch.poisson(mean_counts(900, 0.2)[::4]) + 0.5).requires_grad_(),
        T[::4].clone().requires_grad_(),
    )
    differences = {"eps": 1e-5, "atol": 1e-5, "rtol": 1e-4, "fast_mode": True}
    assert gradcheck(f, inputs, check_forward_ad=True, **differences)
    assert gradgradcheck(f, inputs, **differences)


def test_a_derivative_by_a_count_of_zero():
    y = torch.poisson(mean_counts(100, 0, 0.8)).requires_grad_()
    rates = [
        fq.fit(bases.exponentials(), T, y + h * (y == 0), [0.6], loss="poisson", tol=0).alpha
        for h in (0, 1e-7)
    ]
    close(
        torch.autograd.grad(rates[0], y)[0][y == 0].sum(), (rates[1] - rates[0]).item() / 1e-7, 1e-4
    )


def test_absolute_sigma_and_its_band_survive_saving():
    y = noisy_decays(3)
    scaled, result = (
        fq.fit(DECAYS, X, y, START, weights=200.0, absolute_sigma=flag) for flag in (False, True)
    )
    _, covariance = scipy.optimize.curve_fit(
        lambda x, *p: (decays(p[3:], X) @ torch.tensor(p[:3])).numpy(),
        *(X, y[2], [1, 1, 1, *START], np.full(50, 1 / 200), True),
    )
    close(result.covariance[2], covariance, 1e-3)
    loaded = fq.FitResult.from_state_dict(result.state_dict(), DECAYS)
    same_fit(loaded, result, rtol=0)
    half, other = (r.confidence_band(X)[1] - r.predict(X) for r in (loaded, scaled))
    ratio = scipy.special.ndtri(0.975) / scipy.special.stdtrit(45, 0.975)
    close(half, other * ratio * (45 / scaled.rss[:, None]).sqrt(), 1e-6)


def test_bounded_coefficients_match_scipy(either_path):
    A, y = torch.randn(20, 7) + 1, 2 * torch.randn(40, 20)
    lower, upper = -torch.rand(40, 7), torch.rand(40, 7) - torch.tensor([0.0] * 6 + [-np.inf])
    lower[:, 0], upper[:, 0] = 0.2, 0.6
    result = fq.fit(lambda a, x: x, A, y, [], coefficient_bounds=(lower, upper))
    expected = [
        scipy.optimize.lsq_linear(A, b, (low, high), "bvls", 1e-14).x
        for b, low, high in zip(y.numpy(), lower.numpy(), upper.numpy(), strict=True)
    ]
    close(result.coefficients, np.array(expected), atol=1e-12)


def test_more_nonnegative_columns_than_points(either_path):
    A, y = torch.exp(-X[::4, None] * torch.logspace(-1, 1, 30)), noisy_decays(3)[:, ::4]
    result = fq.fit(lambda a, x: x, A, y, [], nonnegative=True)
    close(result.rss, [scipy.optimize.nnls(A, b, maxiter=1000)[1] ** 2 for b in y], 1e-8)


def test_a_fixed_coefficient_is_an_offset(either_path):
    def fits(y, level):
        held = (
            torch.stack([level - torch.inf, level, level - torch.inf]),
            torch.stack([level + torch.inf, level, level + torch.inf]),
        )
        result = fq.fit(DECAYS, X, y, START, coefficient_bounds=held)
        return result, fq.fit(
            lambda a, x: decays(a, x)[:, ::2],
            X,
            y,
            START,
            offset=lambda a, x: level * decays(a, x)[:, 1],
        )

    inputs = noisy_decays().requires_grad_(), torch.tensor(1.4, requires_grad=True)
    result, expected = fits(*inputs)
    assert (
        result.coefficients[1] == 1.4
        and result.coefficients_stderr[1] == 0
        and result.dof == expected.dof
    )
    close(result.alpha_stderr, expected.alpha_stderr, 1e-6)
    gradients = (torch.autograd.grad(r.alpha.sum() + r.rss, inputs) for r in (result, expected))
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-7)


def test_real_coefficients_of_a_complex_model(either_path):
    def basis(a, x):
        return torch.exp((1j * a[:2] - 0.3) * x[:, None] + 1j * a[2])

    def stacked(a, x):
        return torch.cat([basis(a, x).real, basis(a, x).imag])

    y = basis(torch.tensor([2, 5, 0.4]), X).sum(1) + 0.02 * torch.randn(50, dtype=torch.complex128)
    result = fq.fit(basis, X, y, [2.1, 4.9, 0], real_coefficients=True, nonnegative=True)
    expected = fq.fit(stacked, X, torch.cat([y.real, y.imag]), [2.1, 4.9, 0])
    for found in (result, fq.FitResult.from_state_dict(result.state_dict(), basis)):
        same_fit(found, expected)
        close(found.residual, y - found.predict(X), atol=1e-14)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"loss": "l2"}, ValueError, "`loss` must be one of"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "`f_scale` must be positive"),
        ({"loss": "poisson", "f_scale": 2}, ValueError, "has no scale"),
        ({"loss": "poisson", "weights": 1 + X}, ValueError, "can only select points"),
        ({"loss": "poisson", "y": X - 1}, ValueError, "10 negative values"),
        ({"loss": "poisson", "y": 1j * X}, ValueError, "needs counts"),
        (
            {"loss": "poisson", "basis": lambda a, x: (x - a)[:, None]},
            ValueError,
            "must be positive",
        ),
        (
            {"coefficient_bounds": (1, 0)},
            ValueError,
            "lower <= upper; got 1.0 and 0.0 for coefficient 0",
        ),
        (
            {"coefficient_bounds": ([0] * 3, None)},
            ValueError,
            "`coefficient_bounds` must broadcast",
        ),
        ({"coefficient_bounds": (0, 1), "y": 1j * X}, ValueError, "real_coefficients=True"),
        ({"absolute_sigma": 1}, TypeError, "must be True or False"),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        fq.fit(**{"basis": DECAY, "x": X, "y": 1 + X, "alpha0": [1.0]} | options)


def test_a_long_tail_without_counts_does_not_stall():
    t = torch.linspace(0, 25, 128)
    counts = torch.poisson(80 * torch.exp(-t / 2.5).expand(200, -1))
    near, far = (fq.fit(DECAY, t, counts, [start], loss="poisson") for start in (0.4, 0.6))
    assert near.success.all() and far.success.all()
    close(near.rss, far.rss)

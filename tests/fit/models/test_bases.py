import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from fit.problems import X, close, same_fit, scipy_fit

import torch_fullqr as fq
from torch_fullqr import bases

EVERYTHING = (
    bases.exponentials(count=1)
    + bases.gaussians()
    + bases.polynomial(1)
    + bases.lorentzians(1)
    + bases.damped_sinusoids(1)
)
ALPHA = [3.0, 1.5, 0.2, 3.5, 0.15, 0.3, 9.0]


def by_hand(a, x):
    gaussian = torch.exp(-((x - a[1]) ** 2) / (2 * a[2] ** 2))
    lorentzian = a[4] ** 2 / (a[4] ** 2 + (x - a[3]) ** 2)
    wave = torch.exp((1j * a[6] - a[5]) * x)
    columns = torch.exp(-a[0] * x), gaussian, x**0, x, lorentzian, wave.real, wave.imag
    return torch.stack(columns, -1)


def test_values_and_their_order():
    alpha = torch.tensor(ALPHA) * (1 + torch.rand(3, 7))
    close(EVERYTHING(alpha, X), torch.stack([by_hand(a, X) for a in alpha]), 1e-12, 1e-14)


@pytest.mark.filterwarnings("ignore:fit")
@pytest.mark.parametrize("steps", [1, 100])
def test_analytic_derivatives_take_the_steps_of_automatic_ones(steps, either_path):
    x, alpha = torch.linspace(0, 5, 203), torch.tensor(ALPHA)
    y = by_hand(alpha, x).sum(-1) + 0.01 * torch.randn(2, 203)
    built_in, automatic = (
        fq.fit(basis, x, y, 1.02 * alpha, max_iter=steps)
        for basis in (EVERYTHING, lambda a, x: by_hand(torch.fmax(a, a), x))
    )
    assert built_in._fitted.model.program and "fmax" in automatic.obstacle
    assert automatic.route == "stepwise" and not automatic._fitted.model.by_differences
    same_fit(built_in, automatic)


def test_a_polynomial_alone_is_a_linear_fit(either_path):
    y = torch.randn(50)
    result = fq.fit(bases.polynomial(2), X, y, [])
    assert result.success and result.iterations == 0 and result.dof == 47
    A = X[:, None] ** torch.arange(3)
    close(result.coefficients, torch.linalg.pinv(A) @ y)
    close(result.covariance, torch.linalg.inv(A.T @ A) * result.rss / 47)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: bases.gaussians() + bases.exponentials(), ValueError, "only one part"),
        (lambda: bases.gaussians()(torch.ones(3), X), ValueError, r"2, 4, \.\.\. parameters"),
        (lambda: bases.gaussians(2)(torch.ones(6), X), ValueError, "takes 4 parameters"),
        (lambda: bases.polynomial(1)(torch.ones(1), X), ValueError, "takes 0 parameters"),
        (lambda: bases.exponentials(2), TypeError, r"exponentials\(count=2\)"),
        (lambda: bases.lorentzians(0), ValueError, "`count` must be at least 1"),
        (lambda: bases.polynomial(1.5), TypeError, "`degree` must be an integer"),
    ],
)
def test_misuse(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_basis_can_be_made_in_a_compiled_function():
    def function(alpha, x):
        return (fq.bases.gaussians(1) + fq.bases.polynomial(1))(alpha, x)

    inputs = torch.tensor([0.5, 2.0]), torch.linspace(0, 1, 5)
    torch.testing.assert_close(torch.compile(function, backend="eager")(*inputs), function(*inputs))


@pytest.mark.parametrize("sigma", [0, 1e-6, 0.3, 20])
@pytest.mark.parametrize("gamma", [0, 1e-3, 0.3, 20])
def test_voigt_profiles_are_scipys(sigma, gamma):
    x = torch.cat([-torch.logspace(-4, 5, 200), X + 0.01])
    expected = scipy.special.voigt_profile(x.numpy(), sigma, gamma)
    height = scipy.special.voigt_profile(0, sigma, gamma) if sigma or gamma else 1
    close(bases.voigts()([0, sigma, gamma], x)[:, 0], expected, 1e-9, 1e-15 * height)


def test_a_gaussian_fitted_as_a_voigt_profile_rests_on_its_bound():
    y = torch.exp(-((X - 2).abs() ** 2.1))
    result = fq.fit(bases.voigts(), X, y, [2.1, 0.5, 0.3])
    assert result.success and result.alpha[2] == 0


def test_blurred_exponentials_are_the_convolution_and_always_finite():
    basis = bases.blurred_exponentials()
    for rate, width in [(1.5, 0.3), (40, 0.5), (0.01, 0.02)]:
        expected = scipy.stats.exponnorm.pdf(X, 1 / (rate * width), 1, width) / rate
        close(basis([1, width, rate], X)[:, 0], expected, 1e-9, 1e-300)
    for dtype in (torch.float32, torch.float64):
        sizes = torch.tensor([0, 1e-12, 1e-3, 1, 1e3, 1e12], dtype=dtype)
        values = basis(torch.cartesian_prod(X[9:10].to(dtype), sizes, sizes), X.to(dtype))
        assert ((values >= 0) & (values <= 1)).all()


@pytest.mark.parametrize(
    ("basis", "alpha", "x"),
    [
        (bases.voigts(2), [1.5, 0.2, 0.1, 3, 0.1, 0.3], X),
        (bases.blurred_exponentials() + bases.polynomial(0), [1, 0.2, 0.5, 4], X),
        (
            bases.gaussians_2d(1) + bases.polynomial(1),
            [2, 3, 0.8],
            torch.cartesian_prod(X[::5], X[::5]),
        ),
        (
            bases.convolved(bases.exponentials(), [0, 1, 3, 1]) + bases.polynomial(0),
            [0.5, 4],
            X + 0.25,  # any later, and SciPy stops short of the fast rate
        ),
        (bases.custom(lambda a, x: torch.sin(a[0] * x), ["f"]) + bases.gaussians(), [3, 2, 0.4], X),
    ],
    ids=["voigts", "blurred", "spots", "convolved", "custom"],
)
def test_fits_agree_with_scipy(basis, alpha, x, either_path):
    n = basis(alpha, x).shape[1]
    y = basis(alpha, x).sum(1) + 0.01 * torch.randn(len(x))
    result = fq.fit(basis, x, y, 1.05 * torch.tensor(alpha))
    best, covariance = scipy_fit(lambda p: y - basis(p[n:], x) @ p[:n], [1] * n + alpha)
    close(torch.cat([result.coefficients, result.alpha]), best, 1e-6)
    close(result.covariance, covariance, 1e-5)


def test_the_columns_of_spots_and_of_a_convolution():
    xy, response = torch.rand(7, 2), torch.rand(70)
    u, v = xy.T
    spot = torch.exp(-((u - 1) ** 2 + (v - 2) ** 2) / 18)
    close(
        (bases.gaussians_2d() + bases.polynomial(2))([1, 2, 3], xy),
        torch.stack([spot, u**0, u, v, u * u, u * v, v * v], 1),
    )
    expected = np.convolve(torch.exp(-2 * X), response)[:50]
    basis = pickle.loads(pickle.dumps(bases.convolved(bases.exponentials(), response)))
    close(basis([[1], [2]], X)[1, :, 0], expected)


def test_a_dict_goes_by_the_names_of_a_built_in_basis():
    x, peaks = torch.linspace(0, 10, 60), bases.gaussians(2)
    truth = {"width": [0.7, 0.5], "centre": [4, 7]}
    close(peaks(truth, x), peaks([4, 0.7, 7, 0.5], x))
    y = peaks(truth, x).sum(-1)
    result = fq.fit(peaks, x, y, {"width": [0.7, 0.5], "centre": [4.2, 6.8]}, fixed=["width"])
    close(result.alpha, [4, 0.7, 7, 0.5])
    loaded = fq.FitResult.from_state_dict(result.state_dict(), peaks)
    for name, values in truth.items():
        close(loaded.parameters[name], values)
    assert "centre[1]" in result.summary()
    close(fq.fit(peaks, x, y, result.parameters, max_iter=1).alpha, result.alpha)
    with pytest.raises(ValueError, match="must have just those names"):
        fq.fit(peaks, x, y, {"width": [0.7, 0.5], "position": [4, 7]})


def test_a_convolution_warns_of_other_points():
    x, basis = torch.linspace(0, 10, 60), bases.convolved(bases.exponentials(), [0.5, 0.3, 0.2])
    result = fq.fit(basis, x, basis([0.7], x)[:, 0], [0.5])
    close(result.predict(x[:30]), basis([0.7], x)[:30, 0])
    for other in (x[30], x[::2]):
        with pytest.warns(RuntimeWarning, match="spaced as in the fit"):
            result.predict(other)

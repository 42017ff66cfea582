"""Bounds, weights, shared parameters and the other options, against SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from fit.problems import (
    DECAYS,
    START,
    X,
    close,
    decays,
    noisy_decays,
    same_fit,
    scipy_fit,
    unrecordable,
)

import torch_fullqr as fq
from torch_fullqr import bases
from torch_fullqr._fit.iteration import in_kernel, stepwise
from torch_fullqr._fit.problem import problem

pytestmark = pytest.mark.usefixtures("either_path")
either_basis = pytest.mark.parametrize(
    ("basis", "either_path"),
    [(DECAYS, "lanes"), (DECAYS, "portable"), (decays, "columns"), (unrecordable, "columns")],
    ids=["built-in", "portable", "function", "unrecordable"],
    indirect=["either_path"],
)


@either_basis
def test_weighted_fit_and_covariance(basis):
    y, weights = noisy_decays(), torch.rand(50) + 0.5
    result = fq.fit(basis, X, y, START, weights=weights)
    best, covariance = scipy_fit(
        lambda p: weights * (y - decays(p[3:], X) @ p[:3]), [1] * 3 + START
    )
    close(torch.cat([result.coefficients, result.alpha]), best)
    close(result.covariance, covariance, 1e-6)
    close(torch.cat([result.coefficients_stderr, result.alpha_stderr]), covariance.diag().sqrt())
    close(result.residual, weights * (y - result.predict(X)), atol=1e-14)
    close(result.rss, result.residual.square().sum(), 1e-14)


def test_each_fit_keeps_its_own_bounds():
    y = 2 * torch.exp(-X).expand(2, -1)
    result = fq.fit(bases.exponentials(), X, y, [1.0], bounds=([[0], [1.5]], [[0.5], [3]]))
    assert result.success.all() and result.alpha.tolist() == [[0.5], [1.5]]


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
def test_bounded_fits_satisfy_the_optimality_conditions(method):
    y = noisy_decays(200)
    lower = torch.tensor([0.3, 2.0]) + torch.rand(200, 2) * torch.tensor([0.4, 1.5])
    upper = lower + torch.rand(200, 2) * torch.tensor([0.4, 1.5])
    starts = lower.lerp(upper, torch.randint(3, (200, 2)) / 2)
    starts[:50] = lower[:50].nextafter(upper[:50])
    result = fq.fit(DECAYS, X, y, starts, bounds=(lower, upper), method=method)
    assert result.success.all() and ((lower <= result.alpha) & (result.alpha <= upper)).all()
    alpha = result.alpha.clone().requires_grad_()
    (y - (DECAYS(alpha, X) @ result.coefficients[..., None])[..., 0]).square().sum().backward()
    assert (alpha.grad[alpha > lower] < 1e-8).all() and (alpha.grad[alpha < upper] > -1e-8).all()


def test_a_start_on_a_bound_and_equal_bounds():
    y = noisy_decays()
    same_fit(
        fq.fit(DECAYS, X, y, START, bounds=([START[0], None], None)), fq.fit(DECAYS, X, y, START)
    )
    pinned = fq.fit(DECAYS, X, y, START, bounds=([0.4, 0], [0.4, 9]))
    same_fit(pinned, fq.fit(DECAYS, X, y, START, fixed=[True, False]))
    best, covariance = scipy_fit(lambda p: y - decays([0.4, p[3]], X) @ p[:3], [1, 1, 1, 4])
    assert pinned.success and pinned.dof == 46
    close(pinned.alpha, [0.4, best[3]])
    close(pinned.alpha_stderr, [0, covariance[3, 3].sqrt()], 1e-6)


def test_a_negative_coefficient_becomes_zero():
    y = torch.exp(-X) - 0.2 * torch.exp(-3 * X)
    result = fq.fit(bases.exponentials(), X, y, [1, 3], fixed=True, nonnegative=True)
    assert result.success and result.coefficients[1] == 0 and result.coefficients_stderr[1] == 0
    close(result.coefficients[0], y @ torch.exp(-X) / torch.exp(-2 * X).sum())


def test_nonnegative_coefficients_match_scipy():
    A, y = torch.randn(50, 9) + 1, torch.randn(60, 50) + torch.randn(60, 1)
    result = fq.fit(lambda alpha, x: x, A, y, [], nonnegative=True)
    close(result.coefficients, np.array([scipy.optimize.nnls(A, b)[0] for b in y]), atol=1e-13)


def test_some_nonnegative_coefficients_with_free_rates():
    y = torch.exp(-0.8 * X) - 0.1 * X - 0.3 + 0.005 * torch.randn(50)
    basis = bases.exponentials() + bases.polynomial(1)
    result = fq.fit(basis, X, y, [0.5], nonnegative=[True, False, True])
    assert result.success and result.coefficients[1] < 0 and result.coefficients[2] == 0
    close(result.alpha, fq.fit(DECAYS, X, y, [0.5]).alpha)


@either_basis
@pytest.mark.parametrize("marker", ["nan", "weight"])
def test_curves_of_unequal_length(marker, basis):
    y, x, lengths = noisy_decays(3), X * torch.tensor([[1], [2], [1.5]]), [50, 41, 33]
    used = torch.arange(50) < torch.tensor(lengths)[:, None]
    options = {"nan_policy": "omit"} if marker == "nan" else {"weights": used}
    padded = [values.masked_fill(~used, torch.nan) for values in (x, y)]
    result = fq.fit(basis, *padded, START, per_curve_x=True, **options)
    assert (result.residual[~used] == 0).all()
    for i, m in enumerate(lengths):
        same_fit(result, fq.fit(basis, x[i, :m], y[i, :m], START), i, 1e-6)


def test_complex_data_with_a_real_frequency():
    y = (2 - 1j) * torch.exp(-1.35j * X)
    result = fq.fit(lambda a, x: torch.exp(-1j * a * x[:, None]), X, y, [1.5])
    assert result.success and result.alpha.dtype == torch.float64
    close(result.alpha, [1.35], 1e-13)
    close(result.coefficients, [2 - 1j], 1e-13)
    close(result.predict(X), y, 1e-13)


def test_complex_fit_with_an_offset_and_weights():
    def basis(a, x):
        return torch.exp((1j * a[1] - a[0]) * x)[:, None]

    def offset(a, x):
        return a[2] / (1 + 1j * a[0] * x)

    def model(p):
        return basis(p[2:], X)[:, 0] * (p[0] + 1j * p[1]) + offset(p[2:], X)

    truth, weights = torch.tensor([1, -2, 0.5, 3, 0.7]), torch.rand(50) + 0.5
    y = model(truth) + 0.02 * torch.randn(50, dtype=torch.complex128)
    result = fq.fit(basis, X, y, [0.3, 2.8, 0], offset=offset, weights=weights)
    best, covariance = scipy_fit(
        lambda p: torch.view_as_real(weights * (y - model(p))).flatten(), truth
    )
    close(result.alpha, best[2:])
    close(result.covariance, covariance, 1e-6, 1e-12)
    close(result.coefficients_stderr, covariance[:2, :2].trace().sqrt()[None], 1e-6)
    close(result.residual, weights * (y - model(best)), atol=1e-8)


def test_complex_data_with_a_real_basis():
    y = noisy_decays(2)
    result = fq.fit(DECAYS, X, torch.complex(*y), START)
    parts = fq.fit(DECAYS, X, y, START, shared=True)
    close(result.alpha, parts.alpha)
    close(result.coefficients, torch.complex(*parts.coefficients))


def test_several_predictors():
    def spot(a, xy):
        return torch.exp(-(xy - a[:2]).square().sum(-1, keepdim=True) / a[2])

    xy, truth = torch.cartesian_prod(X[::5], X[::5]), torch.tensor([2.2, 2.9, 0.8])
    close(fq.fit(spot, xy, 3 * spot(truth, xy)[:, 0], [2, 2, 1]).alpha, truth, 1e-12)


@either_basis
def test_shared_parameters(basis):
    y, weights = noisy_decays(2, 4), torch.rand(4, 50) + 0.5
    result = fq.fit(basis, X, y, START, shared=True, weights=weights)
    assert result.alpha.shape == (2, 2) and result.coefficients.shape == (2, 4, 3)

    def residual(p):
        return (weights * (y[1] - p[:12].view(4, 3) @ decays(p[12:], X).T)).flatten()

    best, covariance = scipy_fit(residual, [1] * 12 + START)
    close(torch.cat([result.coefficients[1].flatten(), result.alpha[1]]), best)
    close(result.covariance[1], covariance, 1e-6, 1e-13)
    close(result.coefficients_stderr[1].flatten(), covariance.diag()[:12].sqrt(), 1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_results_do_not_depend_on_the_pieces(shared, monkeypatch):
    y, x = noisy_decays(2, 3), X * (1 + 0.01 * torch.rand(2, 3, 1))
    options = {"shared": shared, "per_curve_x": True, "weights": torch.rand(3, 50) + 0.5}
    whole = fq.fit(DECAYS, x, y, START, **options)
    whole.dof  # noqa: B018
    monkeypatch.setattr(problem, "PIECE_ENTRIES", 1500)
    monkeypatch.setattr(in_kernel, "PIECE_ENTRIES", 600)
    monkeypatch.setattr(stepwise, "PIECE_ENTRIES", 600)
    same_fit(fq.fit(DECAYS, x, y, START, **options), whole)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("exponent", [-300, 300])
def test_results_do_not_depend_on_units(exponent, method):
    y, big, units = noisy_decays(), 2.0**exponent, torch.tensor([2.0**40, 2.0**-70])
    plain = fq.fit(decays, X, y, START, method=method)
    start = torch.tensor(START) * units / big
    scaled = fq.fit(
        lambda a, x: decays(a / units, x) * units[[0, 1, 0]], X * big, y * big, start, method=method
    )
    assert scaled.success and scaled.iterations == plain.iterations
    close(scaled.alpha * big / units, plain.alpha, 1e-13)
    close(scaled.alpha_stderr * big / units, plain.alpha_stderr, 1e-12)

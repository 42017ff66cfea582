"""Data as people have them: far from zero, masked, of odd types, and changed after the fit."""

import io
import pickle
from datetime import datetime

import numpy as np
import pytest
import torch
from fit.problems import X, close, same_fit

import torch_fullqr as fq
from torch_fullqr import FitStatus, bases

DECAY = bases.exponentials(constant=True)
Y = 3 * torch.exp(-1.5 * X) + 0.5

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noisy(y):
    return y + 0.01 * torch.randn(y.shape)


def gaussian(a, x):
    return torch.exp(-0.5 * ((x - a[0]) / a[1]) ** 2)[:, None]


@pytest.mark.parametrize("basis", [bases.gaussians(), gaussian], ids=["built-in", "function"])
def test_integer_timestamps_beside_single_precision(basis):
    x = 1_700_000_000 + 10 * torch.arange(50)
    y = torch.exp(-0.5 * ((x - x[0] - 253) / 40) ** 2).float()
    result = fq.fit(basis, x, y, [1_700_000_240, 50])
    close(result.alpha - torch.tensor([1.7e9, 0]), [253, 40], 1e-6)
    close(result.predict(x), y, 0, 1e-6)


def test_counts_that_single_precision_cannot_hold():
    torch.set_default_dtype(torch.float32)
    y = (10**9 + 100 * torch.exp(-1.5 * X)).round().long()
    close(fq.fit(DECAY, X.float(), y, [1.0]).alpha, [1.5], 0.02)


@pytest.mark.parametrize("own", [False, True], ids=["built-in", "function"])
def test_peaks_on_a_parabola_far_from_zero(own):
    built_in = bases.lorentzians(2) + bases.polynomial(2)
    x, truth = torch.linspace(5865, 5925, 300).float(), torch.tensor([5890, 2, 5896, 2.0])
    y = built_in(truth, x.double())[:, :2].sum(1) + 1e-3 * (x.double() - 5900) ** 2
    result = fq.fit(
        (lambda a, x: built_in(a, x)) if own else built_in, x, y.float(), [5889, 3, 5897, 1.5]
    )
    assert result.alpha.dtype == torch.float32 and result.coefficients_stderr.isfinite().all()
    close(result.alpha, truth, 1e-6)
    close(result.coefficients, [1, 1, 1e-3 * 5900**2, -2e-3 * 5900, 1e-3], 1e-5)
    close(result.predict(x), y, 0, 1e-6)


def test_a_model_with_single_precision_built_in():
    x, C = 1000 + X.float(), torch.eye(50, dtype=torch.float32)
    close(
        fq.fit(lambda a, x: C @ gaussian(a, x), x, gaussian([1002, 1], x)[:, 0], [1002.5, 2]).alpha,
        [1002, 1],
        1e-4,
    )


def test_a_polynomial_in_timestamps():
    t = 10 * torch.arange(50.0)
    y = 1 + 0.01 * t - 1e-5 * t * t
    result = fq.fit(bases.polynomial(2), 1.7e9 + t, y, [])
    assert result.rss < 1e-25 and result.dof == 47
    close(result.coefficients[2], -1e-5, 1e-12)
    close(result.predict(1.7e9 + t), y, 1e-13)


@pytest.mark.parametrize(
    "options", [{}, {"nonnegative": True}, {"weights": 1 + X}], ids=["plain", "signs", "weights"]
)
@pytest.mark.parametrize("origin", [2000, 2_460_000.5, -700])
def test_a_decay_wherever_x_starts(origin, options, either_path):
    y = noisy(Y)
    result, expected = (fq.fit(DECAY, x, y, [0.3], **options) for x in (origin + X, X))
    for other in (result, pickle.loads(pickle.dumps(result))):
        close(other.alpha, expected.alpha)
        close(other.alpha_stderr, expected.alpha_stderr, 1e-6)
        close(other.confidence_band(origin + X)[1], expected.confidence_band(X)[1])
        close(other.coefficients, [torch.inf if origin > 0 else 0, expected.coefficients[1]])
        close(other.coefficients_stderr[1], expected.coefficients_stderr[1], 1e-6)


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_coefficients_are_those_of_the_documented_columns(factor):
    basis = bases.exponentials(count=1) + bases.damped_sinusoids(1) + bases.polynomial(2)
    x, truth = (3 + X).expand(2, -1) + torch.tensor([[0], [1]]), torch.tensor([2, 0.3, 7.0])
    y = (factor * noisy(basis(truth, x) @ torch.tensor([900, 3, 4, 1, 0.2, 0.1]))).requires_grad_()
    result, plain = (
        fq.fit(b, x, y, truth, per_curve_x=True) for b in (basis, lambda a, x: basis(a, x))
    )
    same_fit(result, plain, rtol=1e-6)
    close(result.covariance, plain.covariance, 1e-5, 1e-9)
    close(result.predict(X + 3, per_curve_x=False), plain.predict(X + 3, per_curve_x=False), 1e-6)
    close(*(torch.autograd.grad(r.coefficients.abs().sum(), y)[0] for r in (result, plain)), 1e-5)


def test_an_overflowing_coefficient_spoils_no_derivative():
    y = noisy(Y).requires_grad_()
    results = fq.fit(DECAY, 2000 + X, y, [1.0]), fq.fit(DECAY, X, y, [1.0])
    close(*(torch.autograd.grad(r.alpha[0] + r.coefficients[1], y)[0] for r in results), 1e-6)


class Masked(np.ndarray):
    """As astropy's."""

    unmasked = property(np.asarray)


def masked_like_astropy(values, mask):
    array = values.view(Masked)
    array.mask = mask
    return array


@pytest.mark.parametrize("nan_policy", ["propagate", "raise"])
@pytest.mark.parametrize("kind", [np.ma.array, masked_like_astropy])
def test_masked_points_are_left_out(kind, nan_policy):
    def spoiled(values):
        return kind(np.where(np.arange(50) == 7, 1e6, values.numpy()), mask=np.arange(50) == 7)

    for x, y, weights in [
        (X, spoiled(Y), None),
        (X, [spoiled(Y)] * 2, None),
        (spoiled(X), Y, None),
        (X, Y + (X[7] == X), spoiled(X + 1)),
    ]:
        result = fq.fit(DECAY, x, y, [1.0], weights=weights, nan_policy=nan_policy)
        assert (result.dof == 46).all()
        close(result.coefficients.view(-1, 2)[-1], [3, 0.5])


def test_arrays_of_other_kinds():
    text = "\n".join(
        f"{'ab'[i % 2] * 3} {x!r} {y!r}"
        for i, (x, y) in enumerate(zip(X.tolist(), Y.tolist(), strict=True))
    )
    table = np.genfromtxt(io.StringIO(text), dtype=None, encoding="ascii")
    for x, y in [
        (table["f1"], table["f2"]),
        (X.numpy().astype(object), Y.numpy().astype(np.longdouble)),
    ]:
        close(fq.fit(DECAY, x, y, [1.0]).alpha, [1.5])
    close(fq.fit(DECAY, X, (1e4 * Y).numpy().astype(np.uint16), [1.0]).alpha, [1.5], 1e-4)
    close(DECAY(np.array([1.5]), X.numpy()) @ torch.tensor([3, 0.5]), Y)
    close(DECAY([2], [0, 1]), [[1, 1], [torch.e**-2, 1]])


def test_a_prediction_at_one_number():
    result = fq.fit(DECAY, X, Y.expand(2, -1), [1.0])
    close(result.predict(0.0), [3.5, 3.5])
    assert result.confidence_band(1)[0].shape == (2,)


@pytest.mark.parametrize(
    "x",
    [
        np.arange(50).astype("datetime64[D]"),
        np.arange(50).astype("m8[s]"),
        [datetime(2020, 1, 1)] * 50,
    ],
)
def test_dates_are_refused_with_advice(x):
    with pytest.raises(TypeError, match=r"\(x - x\[0\]\) / numpy.timedelta64"):
        fq.fit(DECAY, x, Y, [1.0])


@pytest.mark.parametrize(
    "basis",
    [DECAY, lambda a, x: DECAY(a, x), lambda a, x: DECAY(a.sort()[0], x)],
    ids=["built-in", "function", "unrecordable"],
)
def test_data_that_change_after_the_fit(basis):
    x, y, weights = X.clone(), noisy(Y), (1 + X).numpy()
    y[3] = torch.nan
    result, expected = (
        fq.fit(basis, *data[:2], [1.0], weights=data[2], nan_policy="omit")
        for data in [(x, y, weights), (X, y.clone(), 1 + X)]
    )
    x -= 1
    y[:] = weights[:] = 0
    same_fit(result, expected, rtol=0)
    torch.testing.assert_close(result.state_dict()["y"], expected.state_dict()["y"], equal_nan=True)


@pytest.mark.parametrize(
    "same", [lambda a: a, lambda a: a.sort()[0]], ids=["recorded", "unrecordable"]
)
def test_functions_made_in_a_loop(same):
    y = noisy(Y)
    results = [fq.fit(lambda a, x: DECAY(same(a), x**power), X, y, [1.0]) for power in (1, 1.2)]  # noqa: B023
    expected = fq.fit(DECAY, X, y, [1.0])
    same_fit(results[0], expected)
    close(results[0].confidence_band(X / 2)[0], expected.confidence_band(X / 2)[0])


def test_a_tensor_in_the_model_that_changes_after_the_fit():
    scale, y = torch.ones(()), noisy(Y)
    result, expected = (
        fq.fit(lambda a, x: DECAY(a * scale, x), X, y, [1.0]),
        fq.fit(DECAY, X, y, [1.0]),
    )
    scale *= 2
    same_fit(result, expected)
    close(result.confidence_band(X)[0], expected.confidence_band(X)[0])
    with pytest.warns(RuntimeWarning, match="has changed since the fit"):
        close(result.predict(X / 2), expected.predict(X))


def test_bounds_that_were_meant_as_pairs():
    y, pairs = gaussian([2, 0.6], X)[:, 0], [(0, 5), (0.1, 10)]
    with pytest.warns(RuntimeWarning, match="not a pair for each parameter"):
        fq.fit(bases.gaussians(), X, y, [2.2, 0.5], bounds=pairs)
    close(fq.fit(bases.gaussians(), X, y, [7.0, 0.5], bounds=[(0, 0.1), (3, 10)]).alpha, [2, 0.6])
    with pytest.raises(TypeError, match="not a pair for each parameter"):
        fq.fit(bases.voigts(), X, y, [2, 1, 1], bounds=[*pairs, (0, 1)])


def test_a_curve_without_points_is_no_success(either_path):
    y = torch.stack([Y, Y * torch.nan])
    with pytest.warns(RuntimeWarning, match="1 of 2"):
        result = fq.fit(DECAY, X, y, [1.5], fixed=True, nan_policy="omit")
    assert result.success.tolist() == [True, False] and result.coefficients_stderr[1].isinf().all()


def test_widths_and_frequencies_come_out_positive():
    x, basis = torch.linspace(-5, 5, 101), bases.lorentzians() + bases.polynomial(0)
    y = basis([0, 0.3], x).sum(1)
    for start in ([1.5, 3], [0.1, -0.4]):
        close(fq.fit(basis, x, y, start).alpha, [0, 0.3], atol=1e-9)
    close(fq.fit(basis, x, y, [0.1, -0.4], bounds=(None, [1, 0])).alpha, [0, -0.3], atol=1e-9)
    result = fq.fit(
        bases.damped_sinusoids(), X, torch.sin(3 * X) + 2 * torch.cos(3 * X), [0.1, -2.9]
    )
    close(torch.cat([result.alpha, result.coefficients]), [0, 3, 2, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("basis", "y"),
    [(DECAY, 7 + 0 * X), (lambda a, x: a * torch.exp(-x)[:, None], Y)],
    ids=["a constant curve", "an amplitude"],
)
def test_a_parameter_without_effect_has_an_infinite_error(basis, y, either_path):
    with pytest.warns(RuntimeWarning, match="UNDETERMINED"):
        result = fq.fit(basis, X, y, [1.1])
    assert result.status == FitStatus.UNDETERMINED and result.alpha_stderr.isinf().all()


@pytest.mark.parametrize("first", [1_700_000_000, 3e6])
def test_a_value_that_pads_x_does_not_cost_precision(first):
    x, weights = first + 10 * torch.arange(60), torch.ones(60, dtype=torch.float32)
    x = x if isinstance(first, int) else x.float()
    y = torch.exp(-0.5 * ((x.double() - first - 236.1) / 41) ** 2).float()
    x[7] = weights[7] = 0
    result = fq.fit(fq.bases.gaussians(1), x, y, [first + 240, 30], weights=weights)
    assert result.success and result.rss < 1e-12
    close(result.alpha[1], 41, 1e-6)


def test_far_x_that_cannot_be_helped_warns():
    x, parabola = torch.linspace(0, 10, 60), fq.bases.polynomial(2)
    y = 1 + 0.1 * x + 0.02 * x * x
    assert fq.fit(parabola, x + 1.7e9, y, nonnegative=[False, False, True]).rss < 1e-11
    with pytest.warns(RuntimeWarning, match="too far from zero for a polynomial"):
        fq.fit(parabola, x + 1.7e9, y, nonnegative=True)
    pixels = torch.cartesian_prod(x[:8], x[:8]) + 1e8
    with pytest.warns(RuntimeWarning, match="too far from zero for a polynomial"):
        spot = fq.bases.gaussians_2d(1)
        start = [1e8 + 0.5, 1e8 + 0.6, 0.3]
        fq.fit(spot + parabola, pixels, spot(start, pixels)[:, 0], start)
    with pytest.warns(RuntimeWarning, match="even float64 rounds"):
        fq.fit(parabola, 17 * 10**17 + 100 * torch.arange(60), y)


@pytest.mark.parametrize("gap", [False, True])
def test_single_precision_on_a_high_baseline_reaches_the_minimum(gap):
    x = torch.linspace(0, 10, 80).float()
    y = (1e5 + 2.5 * torch.exp(-1.3 * x.double()) + 0.02 * torch.randn(20, 80)).float()
    if gap:
        y[:, 7] = torch.nan
    found, exact = (
        fq.fit(fq.bases.exponentials(True, count=1), x.to(t), y.to(t), [1.0], nan_policy="omit")
        for t in (torch.float32, torch.float64)
    )
    assert found.alpha.dtype == torch.float32
    assert ((found.alpha - exact.alpha).abs() < 0.01 * exact.alpha_stderr).all()

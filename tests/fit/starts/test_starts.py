"""Starts from the data, and the best of several."""

import pytest
import torch
from fit.problems import DECAYS, X, close, noisy_decays

import torch_fullqr as fq
from torch_fullqr import bases

COUNT = 100
T = torch.linspace(0, 1, 128, dtype=torch.float64)
GRID = torch.cartesian_prod(T[::12], T[::12])
FLAT = bases.polynomial(0)
RESPONSE = torch.exp(-0.5 * ((T - 0.1) / 0.02) ** 2)
# A basis, the range of each parameter, and for each the power of the unit of x.
MODELS = {
    "gaussian": (bases.gaussians(1) + FLAT, [0.1, 0.01], [0.9, 0.2], [1, 1]),
    "lorentzian on a slope": (
        bases.lorentzians(1) + bases.polynomial(1),
        [0.1, 0.01],
        [0.9, 0.15],
        [1, 1],
    ),
    "voigt": (bases.voigts(1) + FLAT, [0.2, 0.02, 0.02], [0.8, 0.08, 0.08], [1, 1, 1]),
    "spot": (bases.gaussians_2d(1) + FLAT, [0.2, 0.2, 0.07], [0.8, 0.8, 0.2], [1, 1, 1]),
    "sinusoid": (bases.damped_sinusoids(1) + FLAT, [0, 8], [8, 350], [-1, -1]),
    "two sinusoids": (bases.damped_sinusoids(2), [0, 10, 0, 120], [5, 100, 5, 300], [-1] * 4),
    "decay": (bases.exponentials(True, count=1), [1], [60], [-1]),
    "two decays": (bases.exponentials(True, count=2), [2, 20], [5, 60], [-1] * 2),
    "three decays": (bases.exponentials(count=3), [0.5, 7, 50], [1.5, 12, 90], [-1] * 3),
    "blurred": (
        bases.blurred_exponentials(2),
        [0.1, 0.01, 1, 12],
        [0.3, 0.03, 3, 30],
        [1, 1, -1, -1],
    ),
    "convolved": (bases.convolved(bases.exponentials(count=1), RESPONSE) + FLAT, [2], [30], [-1]),
}

pytestmark = pytest.mark.filterwarnings("ignore:fit")


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e4, 300)])
@pytest.mark.parametrize("name", MODELS)
def test_the_best_minimum_is_found_in_any_units(name, unit, origin):
    basis, low, high, powers = MODELS[name]
    x, low, high, powers = GRID if name == "spot" else T, *map(torch.tensor, (low, high, powers))
    truth = low + (high - low) * torch.rand(COUNT, len(low))
    Phi = basis(truth, x)
    y = (Phi / Phi.abs().amax(1, keepdim=True) @ (1 + torch.rand(COUNT, Phi.shape[-1], 1)))[..., 0]
    y = y + (0.005 if "decays" in name else 0.05) * torch.randn(y.shape)
    result = fq.fit(basis, unit * (x + origin), y / unit)
    assert (
        result.rss * unit**2 < fq.fit(basis, x, y, truth).rss * (1 + 1e-6)
    ).sum() >= 0.97 * COUNT


@pytest.mark.parametrize(
    "options",
    [
        {"shared": True},
        {"shared": [True, False]},
        {"loss": "cauchy", "f_scale": 0.01},
        {"loss": "poisson"},
        {"nonnegative": True, "weights": 1.0 * (X < 4.5), "bounds": ([2, 0], [9, 2])},
        {"per_curve_x": True, "nan_policy": "omit"},
        {"offset": lambda a, x: 0 * x + 0.1},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_search_combines_with_the_options(options):
    basis, y = bases.exponentials(True, count=2), noisy_decays(3)
    x = (
        X.where(torch.arange(50) < torch.tensor([[50], [45], [40]]), torch.nan)
        if "per_curve_x" in options
        else X
    )
    start = [3, 0.6] if "bounds" in options else [0.6, 3]
    close(fq.fit(basis, x, y, **options).alpha, fq.fit(basis, x, y, start, **options).alpha, 1e-5)


def test_a_search_on_complex_uneven_and_bad_curves(either_path):
    x = 10 * torch.rand(100)
    y = torch.exp((23j - 0.2) * x).expand(2, -1) * torch.tensor([[1], [torch.nan]])
    result = fq.fit(bases.damped_sinusoids(1), x, y)
    close(result.alpha[0], [0.2, 23])
    assert result.status[1] == fq.FitStatus.BAD_DATA


def wave(a, x):
    return torch.sin(a * x[:, None])


@pytest.mark.parametrize(
    "options", [{"bounds": (1, 20)}, {}, {"bounds": (1, None), "shared": [True]}], ids=str
)
def test_the_best_of_several_starts(options):
    y = torch.sin(11 * X) + 0.1 * torch.randn(3, 50)
    assert (fq.fit(wave, X, y, [5.0], **options).alpha - 11).abs().min() > 1
    state = torch.get_rng_state()
    first, second = (fq.fit(wave, X, y, [5.0], starts=64, **options) for _ in range(2))
    close(first.alpha, [[11.0]] * 3, 0.01)
    assert first.alpha.equal(second.alpha) and state.equal(torch.get_rng_state())


def test_further_starts_keep_what_is_fixed_and_never_do_worse():
    y = noisy_decays(5)
    result, once = (fq.fit(DECAYS, X, y, [0.5, 4], fixed=[True, False], starts=n) for n in (8, 1))
    assert result.alpha.equal(once.alpha)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"basis": DECAYS}, "each have their `count`"),
        ({"basis": wave}, "only for built-in bases"),
        ({"basis": bases.custom(wave, ["a"])}, "only for built-in bases"),
        ({"fixed": [True, False]}, "`fixed` needs `alpha0`"),
        ({"starts": 0}, "`starts` must be at least 1"),
    ],
)
def test_misuse(options, words):
    with pytest.raises(ValueError, match=words):
        fq.fit(**{"basis": bases.gaussians(1), "x": X, "y": X} | options)


def test_terms_go_where_the_bounds_of_their_coefficients_want_them():
    y = torch.exp(-30 * T) + 2 * torch.exp(-3 * T)
    bounds = [1, None], [1, None]
    close(fq.fit(bases.exponentials(count=2), T, y, coefficient_bounds=bounds).alpha, [30, 3])
    peaks, bounds = bases.gaussians(2), ([-9, 0], [0, 9])
    y = peaks([0.7, 0.05, 0.4, 0.07], T) @ torch.tensor([-1.0, 3.0])
    close(fq.fit(peaks, T, y, coefficient_bounds=bounds).alpha, [0.7, 0.05, 0.4, 0.07])

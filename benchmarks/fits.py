"""Curve fitting: beside SciPy, under each loss, and from starts of its own."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import torch_fullqr as fq
from torch_fullqr import bases

from .measure import Meter, Row

X = np.linspace(0, 10, 128)
DECAYS = bases.exponentials(constant=True)


def _model(x, slow, fast, a, b, level):
    return a * np.exp(-slow * x) + b * np.exp(-fast * x) + level


def _jacobian(x, slow, fast, a, b, level):
    decays = np.exp(-np.outer(x, [slow, fast]))
    return np.column_stack([-x[:, None] * decays * [a, b], decays, np.ones_like(x)])


def _users(rates, x):
    return torch.cat([torch.exp(-x[:, None] * rates), torch.ones_like(x)[:, None]], 1)


def _curves(count: int, random: np.random.Generator) -> np.ndarray:
    truth = random.uniform([0.2, 1.5, 1, 1, 0.05], [0.4, 3, 2, 2, 0.2], (count, 5))
    return _model(X, *truth.T[..., None])


def fit(meter: Meter) -> Iterator[Row]:
    """`fit` of two exponentials and a constant to 128 points, against a `curve_fit` loop"""
    from scipy.optimize import curve_fit

    def loop(curves):
        return [curve_fit(_model, X, curve, [0.3, 2, 1, 1, 0], jac=_jacobian) for curve in curves]

    random = np.random.default_rng(1)
    models = {
        "built-in": DECAYS,
        "user's": _users,
        "unrecordable": lambda rates, x: _users(rates.sort().values, x),
    }
    for count in (4096, 1):
        y = _curves(count, random) + random.normal(0, 0.01, (count, 128))
        data = [torch.as_tensor(array) for array in (X, y.squeeze(), np.array([0.3, 2]))]
        for name, basis in models.items():
            case = f"{count:,} {'curves' if count > 1 else 'curve'}, {name} basis"
            yield meter.compare(case, partial(loop, y), partial(fq.fit, basis, *data))


def fit_options(meter: Meter) -> Iterator[Row]:
    """Options of `fit` on 4,096 such curves of counts, with the user's basis"""
    random = np.random.default_rng(1)
    mean = 1000 * _curves(4096, random)
    x, y, weights = map(torch.as_tensor, (X, 1.0 * random.poisson(mean), mean**-0.5))
    plain = partial(fq.fit, _users, x, y, [0.3, 2.0], weights=weights)
    cases = {
        '`loss="poisson"`': {"loss": "poisson", "weights": None},
        **{
            f'`loss="{loss}"`, `f_scale=2.5`': {"loss": loss, "f_scale": 2.5}
            for loss in ("soft_l1", "huber", "cauchy")
        },
        '`loss="huber"`, `f_scale=1`': {"loss": "huber"},
        "`nonnegative=True`": {"nonnegative": True},
        "`shared=True`": {"shared": True},
        "`shared=[True, False]`": {"shared": [True, False]},
    }
    for case, options in cases.items():
        before, after = meter.seconds(plain, partial(plain, **options))
        yield {"case": case, "our ms": 1e3 * after, "time over a plain fit": after / before}


def fit_starts(meter: Meter) -> Iterator[Row]:
    """Percent of 1,000 noisy curves that reach the best minimum with no `alpha0`"""
    x, level = torch.linspace(0, 1, 128, dtype=torch.float64), bases.polynomial(0)
    # The range of each parameter, and the noise. Each term is 1 to 2 high.
    models = {
        "Gaussian": (bases.gaussians(1) + level, [0.1, 0.01], [0.9, 0.2], 0.1),
        "Lorentzian": (bases.lorentzians(1) + level, [0.1, 0.01], [0.9, 0.2], 0.1),
        "Voigt": (bases.voigts(1) + level, [0.1, 0.01, 0.01], [0.9, 0.1, 0.1], 0.05),
        "damped sinusoid": (bases.damped_sinusoids(1) + level, [0, 8], [8, 350], 0.1),
        "decay": (bases.exponentials(True, count=1), [1], [60], 0.1),
        "2 decays": (bases.exponentials(True, count=2), [2, 20], [5, 60], 0.01),
        "3 decays": (bases.exponentials(count=3), [0.5, 7, 50], [1.5, 12, 90], 0.005),
        "3 Gaussians": (bases.gaussians(3) + level, [0.1, 0.02] * 3, [0.9, 0.08] * 3, 0.05),
    }
    for case, (basis, low, high, noise) in models.items():
        truth = (
            torch.tensor(low)
            .double()
            .lerp(torch.tensor(high).double(), torch.rand(1000, len(low)).double())
        )
        Phi = basis(truth, x)
        heights = (1 + torch.rand(1000, 1, Phi.shape[-1])) / Phi.abs().amax(1, keepdim=True)
        y = (Phi * heights).sum(-1) + noise * torch.randn(1000, len(x))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            found = [fq.fit(basis, x, y, starts=count).rss for count in (1, 8)]
            best = found[1].minimum(fq.fit(basis, x, y, truth).rss) * (1 + 1e-6)
        once, often = (f"{100 * (rss <= best).double().mean():.1f}" for rss in found)
        yield {"case": case, "default": once, "`starts=8`": often}

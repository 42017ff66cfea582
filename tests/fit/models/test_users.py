"""Named parameters, and models in NumPy."""

import io

import numpy as np
import pytest
import scipy.special
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit

import torch_fullqr as fq
from torch_fullqr import bases

NAMED = {"rates": [0.4, 4.0], "slope": 0.01}


def by_name(p, x):
    return decays(p["rates"], x)


def drift(p, x):
    return p["slope"] * x


def test_names_stand_for_places_in_alpha():
    y = noisy_decays(3)
    options = {
        "bounds": {"rates": (0, [0.55, None]), "slope": ([-1, -1, 0.02], None)},
        "shared": ["rates"],
    }
    result = fq.fit(by_name, X, y, NAMED, offset=drift, **options)
    flat = {
        "bounds": ([[0, 0, -1], [0, 0, -1], [0, 0, 0.02]], [0.55, None, None]),
        "shared": [True, True, False],
    }
    same_fit(result, fq.fit(decays, X, y, [*START, 0.01], offset=lambda a, x: a[2] * x, **flat))
    assert result.route == "compiled" and list(result.parameters) == ["rates", "slope"]
    assert result.parameters["rates"].equal(result.alpha[:, :2]) and result.parameters[
        "slope"
    ].shape == (3,)
    assert all(name in result.summary() for name in ("rates[1]", "slope"))

    file = io.BytesIO()
    torch.save(result.state_dict(), file)
    loaded = fq.FitResult.from_state_dict(
        torch.load(io.BytesIO(file.getvalue()), weights_only=True), by_name, drift
    )
    close(loaded.predict(X), result.predict(X), 0)
    assert loaded.parameters["slope"].equal(result.parameters["slope"])


def test_a_fixed_name_passes_on_its_derivative():
    slope, y = torch.tensor(0.01, requires_grad=True), noisy_decays()
    result = fq.fit(by_name, X, y, NAMED | {"slope": slope}, offset=drift, fixed=["slope"])
    expected = fq.fit(DECAYS, X, y - slope * X, START)
    close(*(torch.autograd.grad(r.alpha[0], slope)[0] for r in (result, expected)), 1e-6)


def test_the_names_of_a_built_in_basis():
    basis = bases.gaussians(2)
    y = basis([1, 0.3, 3, 0.5], X).sum(1)
    result = fq.fit(basis, X, y, bounds={"width": (0.1, 0.45)})
    close(result.parameters["centre"], [1, 3], 1e-2)
    assert result.parameters["width"][1] == 0.45
    own = fq.fit(basis, X, y, {"first": [1.1, 0.4], "second": [2.9, 0.4]})
    close(basis(own.parameters, X).sum(1), y)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"fixed": ["rate"]},
            r"`fixed` names no parameter with 'rate'; the names are \['rates', 'slope'\]",
        ),
        ({"bounds": {"slope": (1, 0)}}, "lower <= upper"),
        ({"alpha0": {"rates": [START] * 2}}, "one fit's numbers and vectors"),
        ({"alpha0": START, "fixed": ["rates"]}, "pass `alpha0` as a dict"),
    ],
)
def test_misuse_of_names(options, words):
    with pytest.raises(ValueError, match=words):
        fq.fit(**{"basis": by_name, "x": X, "y": X, "alpha0": NAMED} | options)


def in_numpy(a, x):
    assert isinstance(x, np.ndarray) and (a >= 0).all()
    return np.column_stack([np.exp(-np.outer(x, a)), np.ones_like(x)])


@pytest.mark.filterwarnings("error", "ignore:`torch.jit.script` is deprecated")  # torch's own use
def test_numpy_with_bounds_names_and_a_loss():
    y, options = noisy_decays(2), {"bounds": (0, [0.55, 9]), "loss": "soft_l1", "f_scale": 0.01}
    result = fq.fit(
        lambda p, x: in_numpy(p["rates"], x), X.numpy(), y.numpy(), {"rates": [0, 4]}, **options
    )
    expected = fq.fit(DECAYS, X, y, START, **options)
    same_fit(result, expected, rtol=1e-4)
    close(result.confidence_band(X)[0], expected.confidence_band(X)[0], 1e-6)


def test_scipy_in_a_sum_with_a_narrow_peak_far_from_zero():
    def profile(a, x):
        return scipy.special.voigt_profile(x - a[0], a[1], a[2])

    x, slope = 1e6 + X, bases.polynomial(1)
    y = (
        torch.from_numpy(profile([1e6 + 2, 0.3, 0.2], x.numpy()))
        + 0.1 * X
        + 0.002 * torch.randn(50)
    )
    parts = bases.custom(profile, ["centre", "sigma", "gamma"]), bases.voigts(1)
    same_fit(*(fq.fit(part + slope, x, y, [1e6 + 2.1, 0.2, 0.3]) for part in parts), rtol=1e-4)


def test_a_numpy_model_has_first_derivatives_by_the_data():
    y, weights = noisy_decays(noise=0.02).requires_grad_(), (1 + X).requires_grad_()
    results = [fq.fit(basis, X, y, START, weights=weights) for basis in (in_numpy, DECAYS)]
    losses = [r.alpha.sum() + r.coefficients.sum() + r.predict(X[:3]).sum() for r in results]
    found, expected = (
        torch.autograd.grad(loss, (y, weights), create_graph=True) for loss in losses
    )
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    with pytest.raises(NotImplementedError, match="only first ones"):
        torch.autograd.grad(found[0].square().sum(), y)
    with pytest.raises(ValueError, match="no derivative by `x`"):
        fq.fit(in_numpy, X.clone().requires_grad_(), y, START)


@pytest.mark.parametrize(
    ("basis", "error", "text"),
    [
        (lambda x, a, k, c: a * torch.exp(-k * x) + c, TypeError, r"function of \(alpha, x\)"),
        (fq.bases.gaussians, TypeError, r"gaussians\(1\)"),
        (lambda x, p: torch.exp(-p[0] * x)[:, None], ValueError, r"takes \(alpha, x\)"),
        (lambda p, x: torch.stack([torch.exp(-p[0] * x), x]), ValueError, r"columns, -1"),
    ],
)
def test_a_misshapen_basis_is_named(basis, error, text):
    x = torch.linspace(0, 4, 30)
    with pytest.raises(error, match=text):
        fq.fit(basis, x, torch.exp(-x), [1.0])


def test_an_amplitude_in_alpha_is_explained():
    x = torch.linspace(0, 4, 30)
    y = 2 * torch.exp(-x) + 0.01 * torch.randn(30)
    with pytest.warns(RuntimeWarning, match="amplitude"):
        fq.fit(lambda p, x: (p[0] * torch.exp(-p[1] * x))[:, None], x, y, [1.0, 2.0])

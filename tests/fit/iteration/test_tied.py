"""Curves that share some of their parameters, against one fit of all the unknowns."""

import pickle

import pytest
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit, scipy_fit
from torch.autograd import gradcheck, gradgradcheck

import torch_fullqr as fq
from torch_fullqr import FitStatus

MASK = [True, False]


def curves(*batch):
    rates = torch.stack([torch.full(batch, 0.6), 2.5 + torch.rand(batch)], -1)
    return DECAYS(rates, X).sum(-1) + 0.005 * torch.randn(*batch, 50)


def test_values_errors_and_bands(either_path):
    y, weights = curves(2, 3), 1 + torch.rand(3, 50)

    def model(p):
        return torch.stack([decays([p[9], p[10 + i]], X) @ p[3 * i : 3 * i + 3] for i in range(3)])

    result = fq.fit(DECAYS, X, y, START, shared=MASK, weights=weights)
    best, covariance = scipy_fit(
        lambda p: (weights * (y[1] - model(p))).flatten(), [1] * 9 + [0.6, 3, 3, 3]
    )
    order = [*range(9), 9, 10, 9, 11, 9, 12]
    for found in (result, pickle.loads(pickle.dumps(result))):
        assert found.success.tolist() == [True, True] and found.dof.tolist() == [137, 137]
        assert (
            found.alpha.shape == (2, 3, 2) and (found.alpha[..., 0] == found.alpha[:, :1, 0]).all()
        )
        close(
            torch.cat([found.coefficients[1].flatten(), found.alpha[1].flatten()]),
            best[order],
            1e-6,
        )
        close(found.covariance[1], covariance[order][:, order], 1e-5, 1e-13)
        close(found.alpha_stderr[1].flatten(), covariance.diag()[order[9:]].sqrt(), 1e-6)
        close(found.rss, found.residual.square().sum((1, 2)), 1e-12)
        G = torch.func.jacrev(model)(best)[2]
        half = found.confidence_band(X)[1][1, 2] - found.predict(X)[1, 2]
        close(half, 1.97743121 * (G @ covariance @ G.T).diag().sqrt(), 1e-5)
    assert (
        "alpha[0] rate" in result.summary(1).split("3 curves")[0]
        and "2 CONVERGED" in result.summary()
    )


def test_a_full_and_an_empty_mask():
    y = noisy_decays(4)
    result, expected = (
        fq.fit(DECAYS, X, y, START, shared=shared) for shared in ([True, True], True)
    )
    close(result.alpha_stderr[2], expected.alpha_stderr)
    close(result.coefficients, expected.coefficients)
    close(
        fq.fit(DECAYS, X, y, START, shared=[False, False]).alpha, fq.fit(DECAYS, X, y, START).alpha
    )


@pytest.mark.usefixtures("threads")
def test_many_curves_are_shared_out_among_the_threads():
    y = noisy_decays(1500)
    same_fit(
        fq.fit(DECAYS, X, y.expand(8, -1, -1), START, shared=True),
        fq.fit(DECAYS, X, y, START, shared=True),
        5,
    )


def test_bounds_of_either_kind():
    y = curves(5)
    alpha = fq.fit(
        DECAYS, X, y, START, shared=MASK, bounds=(None, [0.49, 2.8])
    ).alpha.requires_grad_()
    fq.project(DECAYS(alpha, X), y, complement=True).square().sum().backward()
    assert (alpha[:, 0] == 0.49).all() and alpha.grad[:, 0].sum() < 0
    held = alpha[:, 1] == 2.8
    assert (
        0 < held.sum() < 5
        and (alpha.grad[held, 1] < 0).all()
        and alpha.grad[~held, 1].abs().max() < 1e-9
    )


def test_a_bad_curve_fails_its_own_fit():
    y = curves(3, 2)
    y[0, 1, 4], y[1, 0] = torch.nan, 0
    with pytest.warns(RuntimeWarning, match="2 of 3"):
        result = fq.fit(DECAYS, X, y, START, shared=MASK)
    assert result.status.tolist() == [
        FitStatus.BAD_DATA,
        FitStatus.UNDETERMINED,
        FitStatus.CONVERGED,
    ]
    assert result.alpha_stderr[1].isinf().tolist() == [[False, True], [False, False]]


def test_derivatives():
    def f(y):
        result = fq.fit(DECAYS, X[::4], y, START, shared=MASK, tol=0)
        return torch.cat([result.alpha.flatten(), result.coefficients.flatten(), result.rss])

    y, differences = (
        curves(2, 2)[..., ::4].requires_grad_(),
        {"eps": 1e-5, "atol": 1e-5, "rtol": 1e-4},
    )
    assert gradcheck(f, y, fast_mode=True, **differences) and gradgradcheck(
        f, y, fast_mode=True, **differences
    )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"shared": [True]}, ValueError, "an entry for each of the 2 parameters"),
        ({"shared": [1, 0]}, TypeError, "`shared` must hold True and False"),
        ({"shared": 1}, TypeError, "`shared` must be True or False"),
        ({"shared": ["width"]}, ValueError, r"the names are \['rate'\]"),
        (
            {"shared": MASK, "bounds": ([[0, 0], [2, 0]], [[1, 9], [3, 9]])},
            ValueError,
            "every curve allows",
        ),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        fq.fit(DECAYS, X, curves(2), START, **options)

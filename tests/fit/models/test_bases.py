import pytest
import torch
from fit.problems import X, close, same_fit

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
        fq.fit(basis, x, y, 1.02 * alpha, max_iter=steps) for basis in (EVERYTHING, by_hand)
    )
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

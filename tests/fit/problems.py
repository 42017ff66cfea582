"""Curves to fit, and SciPy's answers for them."""

import numpy as np
import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import torch_fullqr as fq

X = torch.linspace(0, 5, 50, dtype=torch.float64)
START = [0.4, 4.0]
DECAYS = fq.bases.exponentials(constant=True)


def decays(alpha, x):
    return torch.stack([torch.exp(-alpha[0] * x), torch.exp(-alpha[1] * x), torch.ones_like(x)], -1)


def unrecordable(alpha, x):
    """The same, by way of an operation that no program has."""
    return decays(torch.fmax(alpha, alpha), x)


def noisy_decays(*batch, noise=0.005):
    coefficients = 1 + torch.rand(*batch, 3)
    return coefficients @ decays([0.6, 3.0], X).T + noise * torch.randn(*batch, len(X))


def close(actual, expected, rtol=1e-7, atol=0.0):
    actual = actual.detach()
    assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), rtol=rtol, atol=atol)


def same_fit(actual, expected, index=(), rtol=1e-7):
    for name in ("alpha", "coefficients", "rss", "alpha_stderr", "coefficients_stderr", "dof"):
        close(getattr(actual, name)[index], getattr(expected, name), rtol)


def scipy_fit(residual, start, **options):
    """The minimizer of a torch function's sum of squares, and its scaled covariance."""

    def values(p):
        return residual(torch.from_numpy(p)).numpy()

    def jacobian(p):
        return torch.func.jacrev(residual)(torch.from_numpy(p)).numpy()

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
    found = least_squares(
        values, torch.as_tensor(start).double().numpy(), jacobian, **tight, **options
    )
    inverse = np.linalg.pinv(found.jac)
    variance = 2 * found.cost / (len(found.fun) - len(found.x))
    return torch.from_numpy(found.x), torch.from_numpy(variance * inverse @ inverse.T)

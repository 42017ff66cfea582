"""The linearization against automatic derivatives, and the compiled kernels against torch."""

import pytest
import torch
from fit.problems import DECAYS, START, X, close, noisy_decays

import torch_fullqr as fq
from torch_fullqr import bases
from torch_fullqr._backends.native import INSTRUCTION_SETS, TEAMS
from torch_fullqr._backends.select import force
from torch_fullqr._fit.linear.linearize import JACOBIANS, linearize
from torch_fullqr._fit.linear.system import System

# Parameter 0 acts on two columns, column 0 has two parameters, and column 3 is the offset.
INCIDENCE = torch.tensor([[0, 0], [2, 0], [0, 1], [1, 2], [3, 1]])


def gram(L):
    """Of `[J | r]`."""
    R = L[..., :-2, :]
    product = R.mT @ R
    product[..., -1, -1] = L[..., -2, -1] ** 2
    return product


def random_system(B, s, m, dtype=torch.float64):
    Phi, D = torch.randn(B, 1, m, 3, dtype=dtype), torch.randn(B, 1, m, 5, dtype=dtype)
    return System(Phi, D, INCIDENCE, torch.randn(B, s, m, dtype=dtype), None)


@pytest.mark.parametrize("jacobian", JACOBIANS)
def test_jacobians_are_the_derivatives_of_their_residuals(jacobian, either_path):
    system = random_system(1, 1, 11)
    Phi, D, y = system.Phi[0, 0], system.D[0, 0], system.y[0, 0]
    best = torch.linalg.pinv(Phi) @ y

    def residual(alpha):
        columns = torch.cat([Phi, torch.zeros(11, 1)], 1)
        columns = columns.index_add(1, INCIDENCE[:, 0], D * alpha[INCIDENCE[:, 1]])
        A, b = columns[:, :3], y - columns[:, 3]
        if jacobian == "golub-pereyra":
            return b - A @ torch.linalg.pinv(A) @ b
        if jacobian == "kaufman":
            return torch.linalg.qr(Phi, "complete").Q[:, 3:].T @ (b - A @ best)
        return torch.linalg.qr(A, "complete").Q[:, 3:].T @ b

    steps = 1e-6 * torch.eye(3)
    columns = [(residual(h) - residual(-h)) / 2e-6 for h in steps] + [residual(torch.zeros(3))]
    expected = torch.stack(columns, 1)
    L, c = linearize(system, torch.zeros(1, 3), jacobian)
    close(gram(L[0, 0]), expected.T @ expected, atol=1e-8)
    close(L[0, 0, :-1].tril(-1), torch.zeros(4, 4))
    close(c[0, 0], best, 1e-12)


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize("team", TEAMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("jacobian", JACOBIANS)
@pytest.mark.parametrize("m", [2, 5, 37])
def test_compiled_linearization_matches_torch(m, jacobian, dtype, team, instruction_set):
    system, alpha = random_system(3, 2, m, dtype), torch.randn(3, 3, dtype=dtype)
    system.Phi[1, :, :, 1] = 0
    weights = torch.rand(3, 2, m, dtype=dtype) + 0.5
    weights[2, :, -1], system.Phi[2, :, -1], system.y[2, :, -1] = 0, torch.inf, torch.nan
    system = system._replace(weights=weights)
    with force(team, instruction_set):
        L, c = linearize(system, alpha, jacobian)
    with force("portable"):
        expected, expected_c = linearize(system, alpha, jacobian)
    tolerance = 2000 * torch.finfo(dtype).eps
    close(gram(L), gram(expected), tolerance, tolerance * m)
    if m > 2:  # with fewer points than columns, rounding decides which columns are used
        close(L[..., -1, :], expected[..., -1, :], tolerance)
        close(c, expected_c, tolerance, tolerance)


@pytest.mark.filterwarnings("ignore:fit")
@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("steps", [1, 2, 4])
def test_compiled_steps_match_torch(steps, method):
    y, starts = noisy_decays(40), torch.tensor(START) * torch.randn(40, 2).exp()
    options = {"method": method, "max_iter": steps, "bounds": ([0.1, 0], [0.65, 8])}
    compiled = fq.fit(DECAYS, X, y, starts, **options)
    with force("portable"):
        expected = fq.fit(DECAYS, X, y, starts, **options)
    close(compiled.alpha, expected.alpha)
    close(compiled.status, expected.status)


@pytest.mark.parametrize("instruction_set", INSTRUCTION_SETS)
@pytest.mark.parametrize("team", TEAMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("basis", "alpha"),
    [
        (bases.exponentials(), [-1.0]),
        (bases.exponentials(), [256.0]),
        (bases.gaussians(), [2.0, 0.5]),
        (bases.lorentzians(), [2.0, 0.5]),
        (bases.damped_sinusoids(), [0.25, -64.0]),
        (bases.damped_sinusoids(), [0.25, 2.0**19]),
    ],
)
def test_compiled_functions_are_exact_to_rounding(basis, alpha, dtype, team, instruction_set):
    x, alpha = torch.linspace(0, 5, 1001, dtype=dtype), torch.tensor(alpha, dtype=dtype)
    y = basis(alpha.double(), x.double()).sum(-1).to(dtype)
    with force(team, instruction_set):
        result = fq.fit(basis, x, y, alpha, fixed=True)
    assert result.residual.abs().max() <= 8 * torch.finfo(dtype).eps * y.abs().max()

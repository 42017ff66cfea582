"""Failures, and what is said about them."""

import pytest
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays

import torch_fullqr as fq
from torch_fullqr import FitStatus, bases

pytestmark = pytest.mark.usefixtures("either_path")


@pytest.mark.parametrize("basis", [DECAYS, decays], ids=["built-in", "function"])
def test_bad_curves_give_one_warning_and_leave_the_others_alone(basis):
    y, starts = noisy_decays(7), torch.tensor(START).repeat(7, 1)
    alone = fq.fit(basis, X, y[5:], START)
    y[0, 3], y[1, 0], y[2], y[3], starts[4, 0] = torch.nan, torch.inf, 0, 7, -1e4
    with pytest.warns(RuntimeWarning, match="5 of 7 fits did not converge") as caught:
        result = fq.fit(basis, X, y, starts)
    assert len(caught) == 1 and caught[0].filename == __file__
    expected = [*[FitStatus.BAD_DATA] * 2, *[FitStatus.UNDETERMINED] * 2, FitStatus.BAD_START, 0, 0]
    assert result.status.tolist() == expected and FitStatus.BAD_DATA.message in result.message
    assert result.alpha[[0, 1, 4]].isnan().all() and result.alpha_stderr[[0, 1, 4]].isnan().all()
    assert result.alpha_stderr[2].isinf().all()
    close(result.alpha[5:], alone.alpha, 1e-12)
    close(result.alpha_stderr[5:], alone.alpha_stderr, 1e-12)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
def test_two_exponentials_started_at_one_rate(method):
    y = noisy_decays()
    result = fq.fit(DECAYS, X, y, [1, 1], method=method)
    assert result.success
    close(result.alpha.sort().values, fq.fit(DECAYS, X, y, START).alpha)


def test_dependent_columns_do_not_disturb_the_fit():
    y = noisy_decays()
    result, plain = (fq.fit(b, X, y, START) for b in (DECAYS + bases.polynomial(0), DECAYS))
    assert result.success and result.dof == plain.dof
    assert result.coefficients_stderr.isinf().sum() == 1
    close(result.alpha_stderr, plain.alpha_stderr)


@pytest.mark.parametrize(
    "basis",
    [
        lambda a, x: torch.exp(-a[0] * x)[:, None],
        lambda a, x: a[1] * torch.exp(-a[0] * x)[:, None],
        lambda a, x: torch.exp(-(a[0] + a[1]) * x)[:, None],
    ],
    ids=["unused", "an amplitude", "a sum"],
)
def test_a_redundant_parameter_is_reported(basis):
    y = torch.exp(-2 * X) + 0.01 * torch.randn(50)
    with pytest.warns(RuntimeWarning, match="UNDETERMINED"):
        result = fq.fit(basis, X, y, [1, 0.5])
    close(result.rss, fq.fit(bases.exponentials(), X, y, [1]).rss)


def test_running_out_of_steps_is_no_success():
    with pytest.warns(RuntimeWarning, match="Raise `max_iter`"):
        result = fq.fit(DECAYS, X, noisy_decays(), START, max_iter=2)
    assert result.status == FitStatus.MAX_ITER and result.iterations == 2 and not result.success


def test_a_stall_is_no_success():
    def kinked(a, x):
        return torch.exp(-(2 + (a - 1).abs()) * x[:, None])

    with pytest.warns(RuntimeWarning, match="STALLED"):
        result = fq.fit(kinked, X, torch.exp(-X), [1.37])
    close(result.alpha, [1])


def test_a_plateau_is_no_success():
    with pytest.warns(RuntimeWarning):
        result = fq.fit(bases.gaussians(), X, torch.exp(-((X - 2) ** 2)), [90, 0.1])
    assert not result.success


def test_a_step_out_of_the_domain_is_taken_back():
    y = (X + 0.001).log()
    result = fq.fit(lambda a, x: (x[:, None] + a).log(), X, y, [3.0])
    assert result.success
    close(result.alpha, [0.001], 1e-10)


def test_a_start_at_zero():
    y = 1 / (1 + (X - 0.7) ** 2)
    close(fq.fit(bases.lorentzians(), X, y, [0, 1], fixed=[False, True]).alpha, [0.7, 1], 1e-12)


def test_too_few_points():
    with pytest.warns(RuntimeWarning, match="UNDETERMINED"):
        result = fq.fit(DECAYS, X[:2], noisy_decays()[:2], START)
    assert result.dof == 0 and not result.alpha_stderr.isfinite().any()

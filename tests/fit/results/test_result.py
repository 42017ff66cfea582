import io
import warnings

import pytest
import scipy.stats
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit

import torch_fullqr as fq
from torch_fullqr._fit.results.student import two_sided_quantile


@pytest.mark.parametrize("level", [0.01, 0.68, 0.95, 0.9999])
def test_student_quantiles(level):
    dof = torch.tensor([1, 2, 3, 7, 45, 1000, 10**4])
    close(two_sided_quantile(level, dof), scipy.stats.t.isf((1 - level) / 2, dof.numpy()))


@pytest.mark.parametrize("shared", [False, True])
def test_confidence_band_follows_from_the_covariance(shared):
    result, x = fq.fit(DECAYS, X, noisy_decays(2), START, shared=shared), torch.linspace(-1, 7, 9)
    index = () if shared else 1
    unknowns = torch.cat([result.coefficients[index].flatten(), result.alpha[index]])
    G = torch.func.jacrev(lambda p: decays(p[-2:], x) @ p[-5:-2])(unknowns)
    t = scipy.stats.t.ppf(0.95, result.dof[index].item())
    half = t * (G @ result.covariance[index] @ G.T).diag().sqrt()
    lower, upper = result.confidence_band(x, 0.9)
    close(upper[1] - result.predict(x)[1], half)
    close(result.predict(x)[1] - lower[1], half)


@pytest.mark.usefixtures("threads")
def test_standard_errors_match_the_scatter():
    y = decays([0.6, 3.0], X).sum(-1) + 0.002 * torch.randn(4000, 50)
    result = fq.fit(DECAYS, X, y, START)
    close(result.alpha_stderr.square().mean(0).sqrt(), result.alpha.std(0), 0.04)


def test_summary(capsys):
    result = fq.fit(DECAYS, X, noisy_decays(2, 3), START)
    text = result.summary((1, 2))
    assert capsys.readouterr().out == text + "\n"
    row = next(line for line in text.splitlines() if line.startswith("alpha[1] rate")).split()
    close(result.alpha[1, 2, 1], float(row[-2]))
    close(result.alpha_stderr[1, 2, 1], float(row[-1]), 0.01)
    assert "45 degrees of freedom" in text and "6 CONVERGED" in result.summary()
    assert "3 curves" in fq.fit(decays, X, noisy_decays(3), START, shared=True).summary()
    assert repr(result) == "FitResult(6 of 6 fits converged)"
    with pytest.raises(ValueError, match=r"`index` must pick one entry of the shape \(2, 3\)"):
        result.summary(1)


@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_plot_draws_the_chosen_curve(factor):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    y, x = factor * noisy_decays(2, 3), X * (1 + 0.01 * torch.rand(2, 3, 1))
    result = fq.fit(DECAYS, x, y, START, shared=True, per_curve_x=True)
    figure = result.plot((1, 2))
    (data, fit, *_), residual = figure.axes[0].lines, figure.axes[1].lines[0]
    close(x[1, 2], data.get_xdata())
    close(y[1, 2].real, data.get_ydata())
    close(result.predict(x)[1, 2].real, fit.get_ydata())
    close(result.residual[1, 2].real, residual.get_ydata())
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    close(result.confidence_band(x)[1][1, 2].real.max(), band.max())
    pyplot.close(figure)


@pytest.mark.parametrize("shared", [False, True])
def test_save_and_load(shared):
    result, file = fq.fit(decays, X, noisy_decays(2, 3), START, shared=shared), io.BytesIO()
    torch.save(result.state_dict(), file)
    file.seek(0)
    state = torch.load(file, weights_only=True)
    same_fit(fq.FitResult.from_state_dict(state), result, rtol=0)
    loaded = fq.FitResult.from_state_dict(state, decays)
    close(loaded.confidence_band(X)[0], result.confidence_band(X)[0], 0)
    with pytest.raises(ValueError, match="pass `basis`"):
        fq.FitResult.from_state_dict(state).predict(X)
    with pytest.raises(ValueError, match="got format 2"):
        fq.FitResult.from_state_dict(state | {"format": 2})


def test_format_1_stays_readable():
    """Never edit this state: users have files like it."""
    values = {
        "alpha": [0.5],
        "coefficients": [2.0],
        "residual": [0.0, 0.5, -0.25],
        "rss": 0.3125,
        "status": 1,
        "iterations": 4,
        "x": [0.0, 1.0, 2.0],
        "y": [[[2.0, 1.7, 0.5]]],
        "alpha_factor": [[[0.25]]],
        "own_factor": [[[[0.3]]]],
        "coupling_factor": [[[[0.4]]]],
        "open_alpha": [[False]],
        "open_coefficients": [[[False]]],
        "dof": [1],
    }
    state = {"format": 1, "per_curve_x": False} | {k: torch.tensor(v) for k, v in values.items()}
    result = fq.FitResult.from_state_dict(state, fq.bases.exponentials())
    assert result.status == fq.FitStatus.MAX_ITER and result.dof == 1
    close(result.covariance, [[0.25, 0.1], [0.1, 0.0625]])
    close(result.predict([2.0]), [2 / torch.e])
    assert result.state_dict().keys() >= state.keys()


def test_the_state_is_contiguous():
    y = noisy_decays(2, 3).mT.contiguous().mT
    state = fq.fit(DECAYS, X, y, START, shared=True).state_dict()
    assert all(value.is_contiguous() for value in state.values() if torch.is_tensor(value))


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_editing_a_result_changes_no_error_or_prediction(loss):
    y = noisy_decays()
    edited, kept = (fq.fit(DECAYS, X, y, START, loss=loss, f_scale=0.01) for _ in range(2))
    for values in (edited.alpha, edited.coefficients, edited.residual):
        values *= 1000
    close(edited.alpha_stderr, kept.alpha_stderr)
    close(edited.predict(X), kept.predict(X))


def test_a_loaded_result_warns_of_another_model():
    def offset(alpha, x):
        return x / 9

    result = fq.fit(decays, X, noisy_decays() + X / 9, START, offset=offset)
    state = result.state_dict()
    close(fq.FitResult.from_state_dict(state, decays, offset).predict(X), result.predict(X))
    for model in [(decays,), (lambda alpha, x: decays(alpha, 2 * x), offset)]:
        with pytest.warns(RuntimeWarning, match="not the model that was saved"):
            fq.FitResult.from_state_dict(state, *model).predict(X)


def test_loading_with_other_built_in_terms_warns():
    x = torch.linspace(0, 10, 80)
    state = fq.fit(
        fq.bases.gaussians(1) + fq.bases.polynomial(0), x, torch.exp(-((x - 5) ** 2)) + 1
    ).state_dict()
    for other in (
        fq.bases.polynomial(0) + fq.bases.gaussians(1),
        fq.bases.lorentzians(1) + fq.bases.polynomial(0),
    ):
        with pytest.warns(RuntimeWarning, match="not the model that was saved"):
            fq.FitResult.from_state_dict(state, other)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fq.FitResult.from_state_dict(state, fq.bases.gaussians() + fq.bases.polynomial(0))
        fq.FitResult.from_state_dict(state)

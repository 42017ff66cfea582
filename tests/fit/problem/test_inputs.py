"""What `fit` accepts, and how it refuses the rest."""

import numpy as np
import pytest
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit, unrecordable

import torch_fullqr as fq
from torch_fullqr._fit.iteration import stepwise

Y = torch.exp(-X).expand(3, -1)


def test_arrays_and_lists_keep_double_precision():
    y = noisy_decays()
    expected = fq.fit(DECAYS, X, y, START)
    torch.set_default_dtype(torch.float32)
    backwards = y.numpy()[::-1]
    backwards.flags.writeable = False
    same_fit(fq.fit(DECAYS, X.numpy()[::-1].astype(">f8"), backwards, np.array(START)), expected)
    same_fit(fq.fit(DECAYS, X.tolist(), y.tolist(), tuple(START)), expected, rtol=0)
    assert fq.fit(fq.bases.exponentials(), [0, 1, 2], [4, 2, 1], 1).alpha.dtype == torch.float64


@pytest.mark.parametrize("basis", [DECAYS, decays], ids=["built-in", "function"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_lower_precision(dtype, basis, either_path):
    x, y = X.to(dtype), noisy_decays(50).to(dtype)
    with torch.autocast("cpu", torch.bfloat16):
        result = fq.fit(basis, x, y, START, weights=2.0)
    expected = fq.fit(basis, x.double(), y.double(), START)
    assert result.success.all()
    assert result.alpha.dtype == result.covariance.dtype == result.predict(x).dtype == dtype
    allowed = 0.01 * expected.alpha_stderr + torch.finfo(dtype).eps * expected.alpha
    assert ((result.alpha - expected.alpha).abs() < allowed).all()


def test_counts_and_strided_views_are_read_and_not_written():
    counts = (1000 * noisy_decays(2, 3)).to(torch.int32).permute(2, 0, 1).contiguous()
    y, start = counts.permute(1, 2, 0), torch.tensor(START)
    result = fq.fit(DECAYS, X, y, start)
    same_fit(result, fq.fit(DECAYS, X, y[1, 2].double(), START), (1, 2), 1e-12)
    same_fit(result, fq.fit(DECAYS, X, y.double(), START), rtol=1e-12)
    assert start.tolist() == START


def test_many_starts_for_one_curve():
    result = fq.fit(DECAYS, X, noisy_decays(), [START, [1, 2], [0.1, 9]])
    close(result.alpha, result.alpha[0].expand(3, 2))


@pytest.mark.parametrize("basis", [DECAYS, decays], ids=["built-in", "function"])
def test_an_empty_batch(basis):
    result = fq.fit(basis, X, torch.empty(0, 4, 50), START)
    assert result.alpha_stderr.shape == (0, 4, 2) and result.covariance.shape == (0, 4, 5, 5)
    assert result.predict(X[:7]).shape == (0, 4, 7)


def test_inference_mode():
    y = noisy_decays(2)
    with torch.inference_mode():
        result = fq.fit(decays, X.clone(), y.clone(), START)
        same_fit(result, fq.fit(DECAYS, X, y, START))


def test_progress_bar(capsys):
    fq.fit(DECAYS, X, noisy_decays(5), START)
    assert capsys.readouterr().err == ""
    fq.fit(decays, X, noisy_decays(5), START, progress=True)
    assert "5/5" in capsys.readouterr().err


def branching(a, x):
    return decays(a if a[0] > 0 else -a, x)


def in_place(a, x):
    columns, a = torch.ones(len(x), 3), torch.fmax(a, a)  # which no program has
    for j in range(2):
        columns[:, j] = torch.exp(-a[j] * x)
    return columns


def overwriting(a, x):
    """Changes the result of `exp`, which its backward pass needs."""
    columns = torch.exp(-x[:, None] * torch.fmax(a, a))
    return torch.cat([columns.mul_(2) / 2, torch.ones(len(x), 1)], 1)


class BackwardOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, t):
        ctx.value = t.exp()
        return ctx.value.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.value


class OnceOnly(BackwardOnly):
    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.value


def reverse_only(a, x, exp=BackwardOnly.apply):
    return torch.cat([exp(-x[:, None] * torch.fmax(a, a)), torch.ones(len(x), 1)], 1)


def once_only(a, x):
    """Its part of the derivative is too small for the comparison with differences to show."""
    return 0.99 * decays(a, x) + 0.01 * reverse_only(a, x, OnceOnly.apply)


def route_of(result):
    """How torch differentiated the basis, and whether it did so under `vmap`."""
    assert result.route == "stepwise"
    (part,) = result._fitted.model._parts
    return part.method, part._vectorized


@pytest.mark.parametrize(
    ("basis", "route"),
    [
        (branching, ("transforms", False)),
        (in_place, ("transforms", False)),
        (overwriting, ("autograd", True)),
        (reverse_only, ("autograd", False)),
        (once_only, ("entries", False)),
    ],
)
def test_functions_that_torch_func_refuses(basis, route):
    y = noisy_decays(2)
    result = fq.fit(basis, X, y, START)
    assert route_of(result) == route
    same_fit(result, fq.fit(DECAYS, X, y, START))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "rates", [lambda a: [float(a[0]), a[1].item()], lambda a: torch.tensor([a[0], a[1]])]
)
def test_alpha_becomes_numbers_without_a_warning(rates):
    y, always = noisy_decays(), torch.is_warn_always_enabled()
    torch.set_warn_always(True)
    try:
        result = fq.fit(lambda a, x: decays(rates(a), x), X, y, START)
    finally:
        torch.set_warn_always(always)
    assert result._fitted.model.by_differences
    same_fit(result, fq.fit(DECAYS, X, y, START), rtol=1e-5)


def test_an_unrecorded_model_with_tensors_from_inference_mode():
    y = noisy_decays(2)
    with torch.inference_mode():
        x = X + 1
        result = fq.fit(lambda a, _: unrecordable(a, x), X, y, START)
        assert route_of(result) == ("transforms", True)
        same_fit(result, fq.fit(DECAYS, x, y, START))


def test_an_unrecorded_model_that_is_compiled():
    y = noisy_decays()
    result = fq.fit(torch.compile(unrecordable, backend="aot_eager"), X, y, START)
    assert route_of(result) == ("transforms", True)
    same_fit(result, fq.fit(DECAYS, X, y, START))


def test_saved_tensor_hooks_see_nothing_of_a_fit():
    x, y, saved = X + 1, noisy_decays(2), []
    expected = fq.fit(DECAYS, x, y, START)
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        results = [fq.fit(basis, x, y, START) for basis in (unrecordable, DECAYS)]
        for result in results:
            same_fit(result, expected)
    assert route_of(results[0]) == ("autograd", True) and not saved


def test_a_singular_step_of_the_model_is_no_anomaly():
    def basis(a, x):
        return torch.exp(-((torch.fmax(a, a)[0] * x) ** a[1]))[:, None]  # NaN slopes at x = 0

    y = basis(torch.tensor([0.5, 0.7]), X).T + 0.01 * torch.randn(2, 50)
    expected = fq.fit(basis, X, y, [1.0, 0.9])
    with torch.autograd.set_detect_anomaly(True):
        result = fq.fit(basis, X, y, [1.0, 0.9])
        with pytest.raises(RuntimeError, match="returned nan"), pytest.warns(UserWarning):
            (0 * torch.zeros((), requires_grad=True).sqrt()).backward()
    assert route_of(result) == route_of(expected) == ("transforms", True)
    same_fit(result, expected, rtol=0)


def test_a_dependence_that_the_start_hides(monkeypatch):
    def basis(a, x):
        """Near the start, where the probe is taken too, the first column has no use for a[2]."""
        wave = torch.sin((a[2] if a[1] > 0.1 else 1.1) * x)
        return torch.stack([torch.exp(-a[0] * x) * (1 + a[1] * wave), x ** a[2]], -1)

    def fill_in(problem, *arguments, original=stepwise._fill_in):
        assumed.append(problem.model.dependences)
        original(problem, *arguments)

    monkeypatch.setattr(stepwise, "_fill_in", fill_in)
    assumed = []
    truth = torch.tensor([0.5, 0.4, 1.2])
    y = basis(truth, X).sum(-1) + 0.001 * torch.randn(50)
    result = fq.fit(basis, X, y, [0.4, 0, 1.1])
    assert result.route == "stepwise" and assumed == [[3], [4]]  # it started again
    same_fit(result, fq.fit(basis, X, y, truth))


@pytest.mark.usefixtures("threads")
def test_a_slope_and_a_hundred_gaussians():
    def basis(a, x):
        peaks = torch.exp(-0.5 * ((x[:, None] - a[:100]) / a[100:]) ** 2)
        return torch.cat([x[:, None] ** torch.arange(2), peaks], 1)

    x = torch.linspace(0, 101, 2000)
    start = torch.cat([torch.arange(1.0, 101), torch.full((100,), 0.2)])
    truth = start + 0.05 * (torch.rand(200) - 0.5)
    result = fq.fit(basis, x, basis(truth, x) @ (1 + torch.rand(102)), start)
    assert result.success
    close(result.alpha, truth, 1e-9)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"y": Y.T}, ValueError, r"50 rows but the curves of `y` have 3 points"),
        ({"y": Y[0], "shared": True}, ValueError, r"`y` must be \(\.\.\., s, m\)"),
        ({"y": [[1, 2], [3]]}, TypeError, "`y` must be a tensor, or a rectangular"),
        ({"y": Y * torch.nan, "nan_policy": "raise"}, ValueError, "`y` must have no NaN; got 150"),
        ({"y": 1j * Y, "nonnegative": True}, ValueError, "`nonnegative` needs real"),
        ({"x": X.expand(3, -1)}, ValueError, "per_curve_x=True"),
        ({"x": X, "per_curve_x": True}, ValueError, r"`x` must have the batch dimensions \(3,\)"),
        ({"alpha0": torch.ones(2, 1)}, ValueError, "`alpha0` must be .* broadcast"),
        ({"alpha0": [1j]}, TypeError, "`alpha0` must be real"),
        ({"alpha0": [-1e4]}, ValueError, r"must be finite at `alpha0`.*\[-10000.0\]"),
        ({"weights": torch.ones(3)}, ValueError, r"`weights` must broadcast to .*\(3, 50\)"),
        ({"bounds": (2, 1)}, ValueError, "lower <= upper; got 2.0 and 1.0 for parameter 0"),
        ({"bounds": (0, 1, 2)}, TypeError, "`bounds` must be a pair"),
        ({"fixed": [0]}, TypeError, "`fixed` must hold True and False"),
        ({"basis": lambda a, x: x * a}, ValueError, r"`basis` must return a matrix"),
        ({"basis": lambda a, x: [x]}, TypeError, "`basis` must return a torch.Tensor"),
        ({"basis": None}, TypeError, "`basis` must be a function"),
        ({"offset": lambda a, x: x[1:]}, ValueError, "`offset` must return one value for each"),
        ({"jacobian": "exact"}, ValueError, "`jacobian` must be one of"),
        ({"max_iter": -1}, ValueError, "`max_iter` must not be negative"),
        ({"tol": 2}, ValueError, "`tol` must be at least 0 and less than 1"),
    ],
)
def test_misuse(change, error, words):
    arguments = {"basis": fq.bases.exponentials(), "x": X, "y": Y, "alpha0": [1.0]}
    with pytest.raises(error, match=words):
        fq.fit(**arguments | change)

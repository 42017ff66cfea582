"""Which route a fit takes, and that it never runs a program that is not its model."""

import math

import numpy as np
import pytest
import scipy.special
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit
from fit.programs.recorded import model_of

import torch_fullqr as fq
from torch_fullqr._fit.programs import graph


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"offset": lambda a, x: 0.01 * a[0] * x},
        {"nonnegative": True},
        {"shared": True},
        {"shared": [True, False]},
        {"per_curve_x": True},
        {"y": 1 + 2j},
        {"loss": "huber", "f_scale": 0.005},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
def test_a_recorded_model_is_called_at_most_thrice_and_fits_as_it_does_in_torch(options):
    calls, options = [], dict(options)

    def counted(a, x):
        calls.append(1)
        return decays(a, x)

    x = X * (1 + 0.01 * torch.rand(20, 1)) if "per_curve_x" in options else X
    y = noisy_decays(20) * options.pop("y", 1)
    result = fq.fit(counted, x, y, START, **options)
    assert result.route == "compiled" and result.obstacle is None and result.success.all()
    assert result.alpha_stderr.isfinite().all() and len(calls) <= 3
    other = fq.fit(lambda a, x: decays(torch.fmax(a, a), x), x, y, START, **options)
    assert other.route == "stepwise" and other.obstacle == "`basis` calls `fmax`"
    same_fit(result, other, rtol=1e-6)


def test_a_closure_that_changes_between_calls():
    scale, power, index, y = torch.ones(50), 1.0, torch.tensor([0, 1]), noisy_decays()

    def basis(a, x):
        return decays(a[index], scale * x**power)

    expected = fq.fit(basis, X, y, START).alpha
    scale.mul_(2)
    close(fq.fit(basis, X, y, START).alpha, expected / 2)
    scale.numpy()[:] = 4
    close(fq.fit(basis, X, y, START).alpha, expected / 4)
    index[:] = torch.tensor([1, 0])
    result = fq.fit(basis, X, y, START)
    close(result.coefficients, fq.fit(DECAYS, 4 * X, y, START[::-1]).coefficients, 1e-6)
    power = 1.1
    close(fq.fit(basis, X, y, START).rss, fq.fit(DECAYS, 4 * X**1.1, y, START).rss)


def test_a_state_that_changes_is_noticed_after_a_fit_without_it():
    state, y = {"scale": torch.ones(()), "growth": 1}, noisy_decays()

    def basis(a, x):
        state["scale"] *= state["growth"]
        return decays(a, x) * state["scale"]

    assert [fq.fit(basis, X, y, START).route for _ in range(2)] == ["compiled"] * 2
    state["growth"] = 1.01
    with pytest.warns(RuntimeWarning):
        assert "changes from call to call" in fq.fit(basis, X, y, START, max_iter=0).obstacle


def branching(a, x):
    return decays(a if a[0] < 0.5 else a * 1.0, x)


def by_the_math_module(a, x):
    return decays([a[0], math.exp(math.log(a[1]))], x)


def by_a_new_tensor(a, x):
    return decays(torch.tensor([a[0], a[1]]), x)


def by_a_script(a, x):
    return decays([a[0], torch.jit.trace(torch.abs, torch.ones(()))(a[1])], x)


def by_a_function_with_its_own_derivative(a, x):
    class Same(torch.autograd.Function):
        forward = staticmethod(lambda a: a.detach().clone())
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, cotangent: cotangent)

    return decays(Same.apply(a), x)


def by_vmap(a, x):
    return torch.vmap(lambda point: decays(a, point))(x)


def by_a_mask(a, x):
    values = decays(a, x)
    values[values < 0] = 0
    return values


def into_a_given_tensor(a, x):
    with torch.no_grad():
        return decays(torch.mul(a, 1, out=torch.empty(2)), x)


def through_a_shared_array(a, x):
    scale = torch.ones(())
    first = a[0] * scale
    scale.numpy()[...] = 2
    return decays([first, a[1] * scale / 2], x)


def in_numpy(a, x):
    return np.column_stack([np.exp(-a[0] * x), scipy.special.exp2(-a[1] * x / np.log(2)), x**0])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.")
@pytest.mark.parametrize(
    ("basis", "words"),
    [
        (branching, "branches on alpha"),
        (by_the_math_module, "leaves torch"),
        (by_a_new_tensor, "calls `tensor`"),
        (by_a_script, "the model|`basis`"),
        (by_a_function_with_its_own_derivative, "calls `detach`"),
        (by_vmap, "uses `vmap`"),
        (by_a_mask, "indexes by alpha"),
        (into_a_given_tensor, "calls `mul` in a form"),
        (through_a_shared_array, "changes from call to call"),
        (in_numpy, "leaves torch"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_what_cannot_be_recorded_gives_the_same_fit(basis, words, capsys):
    y = noisy_decays(2)
    result = fq.fit(basis, X, y, START)
    assert result.route == "stepwise" and any(part in result.obstacle for part in words.split("|"))
    assert result.obstacle in result.summary()
    same_fit(result, fq.fit(DECAYS, X, y, START), rtol=1e-6)


def test_a_function_that_writes_to_its_arguments():
    def basis(a, x):
        x *= 2
        a /= 2
        return decays(a, x)

    x, y = X.clone(), noisy_decays()
    same_fit(fq.fit(basis, x, y, START), fq.fit(DECAYS, X, y, START))
    assert x.equal(X)


def test_a_module_and_a_compiled_function():
    class Warped(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.warp = torch.nn.Linear(1, 1)
            self.warp.weight.data.fill_(1), self.warp.bias.data.zero_()

        def forward(self, a, x):
            return decays(a, self.warp(x[:, None])[:, 0])

    y = noisy_decays()
    for basis in (Warped(), torch.compile(decays, backend="eager")):
        result = fq.fit(basis, X, y, START)
        assert result.route == "compiled"
        same_fit(result, fq.fit(DECAYS, X, y, START))


def vectorized(a, x):
    peaks = torch.exp(-0.5 * ((x[:, None] - a[::2]) / a[1::2]) ** 2)
    return torch.cat([x[:, None] ** torch.arange(2), peaks], 1)


def looped(a, x):
    Phi = torch.ones(len(x), 2 + len(a) // 2)
    Phi[:, 1] = x
    for j, (centre, width) in enumerate(a.view(-1, 2)):
        Phi[:, 2 + j] = torch.exp(-0.5 * ((x - centre) / width) ** 2)
    return Phi


@pytest.mark.parametrize("basis", [vectorized, looped])
def test_recording_is_linear_in_the_number_of_peaks(basis, monkeypatch):
    def sizes(count):
        made, node = [], graph.Graph.node
        with monkeypatch.context() as patch:
            patch.setattr(graph.Graph, "node", lambda *a, **k: made.append(1) or node(*a, **k))
            code = model_of(
                basis, 1 + torch.rand(2 * count), torch.linspace(0, 2, 2001)
            ).program.code
        return torch.tensor([len(made), len(code.words), len(code.order), code.sizes.columns])

    assert (sizes(100) <= 4 * sizes(25)).all()


def stretched(a, x):
    return torch.exp(-((a[0] * x) ** a[1]))[:, None]


def hill(a, x):
    return (1 / (1 + (a[0] / x) ** a[1]))[:, None]


def step(a, x):
    return (1 / (1 + torch.exp((x - a[0]) / a[1])))[:, None]


@pytest.mark.parametrize("recorded", [True, False], ids=["recorded", "automatic"])
@pytest.mark.parametrize(
    ("function", "truth", "dtype"),
    [
        (stretched, [0.8, 0.6], torch.float64),
        (hill, [1.5, 2.5], torch.float64),
        (step, [0.5, 0.002], torch.float32),
    ],
    ids=["stretched", "hill", "step"],
)
def test_a_finite_model_with_a_singular_step_on_the_way(function, truth, dtype, recorded):
    def basis(a, x):
        return function(a if recorded else torch.fmax(a, a), x)

    x = torch.linspace(0, 1 if function is step else 5, 400, dtype=dtype)
    y = (2 * function(truth, x)[:, 0] + 0.01 * torch.randn(400, dtype=dtype)).requires_grad_()
    result = fq.fit(basis, x, y, [truth[0] + 0.002, 1.2 * truth[1]])
    assert (
        result.success
        and ((result.alpha - torch.tensor(truth)).abs() < 4 * result.alpha_stderr).all()
    )
    assert result.confidence_band(x)[0].isfinite().all()
    # The same points in double precision, where nothing overflows, and with x off the pole.
    regular = y.detach().double().requires_grad_()
    expected = fq.fit(function, x.double() + 1e-30, regular, truth)
    (found,), (exact,) = (
        torch.autograd.grad(r.alpha[1], Y) for r, Y in ((result, y), (expected, regular))
    )
    close(found, exact, 0, (1e-3 if function is step else 1e-7) * exact.abs().max())


@pytest.mark.filterwarnings("ignore:`torch.jit.")
def test_a_script_is_noticed_where_it_has_no_effect_yet():
    idle = torch.jit.trace(lambda a: (a - 1).relu(), torch.ones(1))
    result = fq.fit(
        lambda a, x: torch.exp(-(a + idle(a)) * x)[:, None], X, torch.exp(-2 * X), [0.5]
    )
    close(result.alpha, [1.5])


@pytest.mark.filterwarnings("ignore:`torch.jit.")
def test_a_script_of_x_is_noticed_after_a_fit_of_one_curve():
    root, x = torch.jit.trace(lambda x: x.sqrt(), X), torch.stack([X, X / 2, X])

    def basis(a, x):
        return torch.exp(-a * root(x)[:, None])

    for some in (x[:1], x):
        result = fq.fit(basis, some, torch.exp(-some.sqrt() / 2), [0.4], per_curve_x=True)
        close(result.alpha, [[0.5]] * len(some))


def test_a_value_that_leaves_torch_only_near_the_solution_counts_in_the_errors():
    def basis(rate):
        return lambda a, x: torch.stack([1e3 * x * a[0].exp(), torch.exp(-x * rate(a[0]))], -1)

    y = torch.exp(-3 * X) + 0.003 * torch.randn(len(X))
    result = fq.fit(basis(lambda a: a + 3 * max(a.item() - 1, 0)), X, y, [0.5])
    same_fit(result, fq.fit(basis(lambda a: a + 3 * (a - 1).relu()), X, y, [0.5]), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_a_model_that_multiplies_by_an_array_predicts():
    result = fq.fit(lambda a, x: decays(a, x) * np.ones(3), X, noisy_decays(), START)
    close(result.predict(X), decays(result.alpha, X) @ result.coefficients)


@pytest.mark.parametrize("same", [lambda a: a, lambda a: a.fmax(a)], ids=["recorded", "stepwise"])
def test_a_fixed_parameter_needs_no_derivative(same):
    def basis(a, x):
        return torch.exp(-a[0] * x - same(a)[1].sqrt() * x * x)[:, None]

    y = torch.exp(-X) + 0.01 * torch.randn(len(X))
    result = fq.fit(basis, X, y, [0.5, 0], fixed=[False, True])
    expected = fq.fit(fq.bases.exponentials(), X, y, [0.5])
    close(result.alpha[:1], expected.alpha)
    close(result.alpha_stderr, [expected.alpha_stderr.item(), 0])

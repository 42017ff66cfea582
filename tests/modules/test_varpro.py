import copy
import io
import sys

import pytest
import torch
from support import assert_near, peak_growth, randn
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.func import functional_call

import torch_fullqr as fq


def network(features=4):
    return nn.Sequential(nn.Linear(2, features), nn.Tanh()).double()


@pytest.mark.parametrize("ridge", [0.0, 0.03])
@pytest.mark.parametrize("targets", [(), (3,)])
def test_it_minimizes_the_stated_loss_and_has_its_gradient(ridge, targets):
    model, x, y, w = (
        fq.VarPro(network(), ridge=ridge),
        randn(30, 2),
        randn(30, *targets),
        randn(30).abs(),
    )
    prediction, coefficients, loss = model(x, y, w)
    c = coefficients.detach().requires_grad_()
    residual = (model.basis(x) @ c - y).movedim(0, -1) * w
    joint = residual.square().mean() + ridge * c.square().sum()
    assert_near(loss, joint, 1e-14)
    assert_near(prediction, model.basis(x) @ c, 1e-14)
    G_c, *expected = torch.autograd.grad(joint, [c, *model.parameters()])
    assert_near(G_c, 0 * G_c, 1e-13)
    torch.testing.assert_close(list(torch.autograd.grad(loss, list(model.parameters()))), expected)


def test_every_result_passes_gradcheck_with_dependent_features():
    class Repeated(nn.Linear):
        def forward(self, x):
            return super().forward(x).tanh().repeat(1, 2)

    model, x = fq.VarPro(Repeated(2, 2).double()), randn(7, 2)
    inputs = [X.requires_grad_() for X in (randn(2, 2), randn(7), randn(7))]

    def function(weight, y, w):
        return tuple(functional_call(model, {"basis.weight": weight}, (x, y, w)))

    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)
    coefficients = function(*inputs)[1]
    assert_near(coefficients[:2], coefficients[2:], 1e-12)


@pytest.mark.parametrize("m", [512, 8192])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("of", ["loss", "prediction"])
def test_the_gradient_in_single_precision_is_that_in_double(m, weighted, of, launched, device):
    """The coefficients are huge, and magnify whatever the residual has in the features' range."""
    x, w = 2 * torch.rand(m, 2) - 1, 0.5 + torch.rand(m)
    y = 5 + torch.sin(5 * x[:, :1]) * torch.cos(4 * x[:, 1:])
    basis = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh())

    def gradient(dtype):
        model = fq.VarPro(copy.deepcopy(basis).to(dtype), ridge=1e-8, bias=not weighted)
        found = model(x.to(dtype), y.to(dtype), w.to(dtype) if weighted else None)
        loss = found.loss if of == "loss" else (found.prediction - y).square().mean()
        return torch.cat([G.flatten() for G in torch.autograd.grad(loss, [*model.parameters()])])

    single = gradient(torch.float32)
    assert ("reduce" in launched) == (m > 512 and device.type == "cpu")
    expected = gradient(torch.float64)
    assert (single - expected).norm() < 2e-3 * expected.norm()


def test_lbfgs_recovers_decay_rates():
    class Decays(nn.Module):
        def __init__(self):
            super().__init__()
            self.rates = nn.Parameter(torch.tensor([0.3, 4.0], dtype=torch.float64))

        def forward(self, x):
            return torch.exp(-x[:, None] * self.rates)

    x = torch.linspace(0, 5, 50).double()
    y, model = 2 * torch.exp(-0.5 * x) + torch.exp(-3 * x), fq.VarPro(Decays())
    optimizer = torch.optim.LBFGS(
        model.parameters(),
        max_iter=100,
        tolerance_grad=1e-14,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def closure():
        optimizer.zero_grad()
        loss = model(x, y).loss
        loss.backward()
        return loss

    optimizer.step(closure)
    assert_near(model.basis.rates, [0.5, 3], 1e-5)


@pytest.mark.parametrize(
    "x_shape, y_shape", [((9, 2), (9,)), ((9, 2), (9, 3)), ((4, 9, 2), (4, 9))]
)
def test_a_fresh_instance_loads_and_predicts(x_shape, y_shape):
    model, fresh, x = fq.VarPro(network()), fq.VarPro(network()), randn(*x_shape)
    with pytest.raises(RuntimeError, match="no coefficients yet"):
        fresh.predict(x)
    prediction = model(x, randn(*y_shape)).prediction
    model.eval()(x, randn(*y_shape))  # validation leaves the coefficients alone
    stored = io.BytesIO()
    torch.save(model.state_dict(), stored)
    stored.seek(0)
    fresh.load_state_dict(torch.load(stored, weights_only=True))
    assert_near(fresh.predict(x), prediction, 1e-14)


@pytest.mark.slow
def test_it_compiles_whole():
    torch.compiler.reset()
    model = fq.VarPro(network(), ridge=1e-3)
    compiled = torch.compile(model, fullgraph=True)
    for _ in range(2):
        x, y, w = randn(30, 2), randn(30, 2), randn(30).abs()
        result = compiled(x, y, w)
        assert_near(
            torch.compile(model.predict, fullgraph=True, backend="eager")(x),
            result.prediction,
            1e-13,
        )
        found, expected = (
            torch.autograd.grad(loss, list(model.parameters()))
            for loss in (result.loss, model(x, y, w).loss)
        )
        torch.testing.assert_close(found, expected)


def test_torch_func_leaves_the_module_usable():
    model, x, y = fq.VarPro(network()), randn(9, 2), randn(5, 9)
    expected = model(x, y[0]).prediction
    G = torch.vmap(torch.func.grad(lambda y: model(x, y).loss))(y)
    assert_near(G[0], 2 * (y[0] - expected) / 9, 1e-13)
    assert_near(model.predict(x), expected, 1e-14)


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")
def test_linearize_spares_the_bias_too():
    model, x, y = fq.VarPro(nn.Identity(), ridge=0.1, bias=True), randn(9, 2), 5 + randn(9)
    dx, function = randn(9, 2), lambda x: model(x, y).coefficients
    expected = (function(x + 1e-6 * dx) - function(x - 1e-6 * dx)) / 2e-6
    assert_near(torch.func.linearize(function, x)[1](dx), expected, 1e-7)


def test_a_missing_target_with_zero_weight_is_ignored():
    model, x, y, w = fq.VarPro(network()), randn(9, 2), randn(9), torch.ones(9)
    y[8], w[8] = torch.nan, 0
    assert_near(model(x, y, w).coefficients, model(x[:8], y[:8]).coefficients, 1e-12)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 exports in evaluation mode only")
def test_a_fresh_model_exports_and_coefficients_outlive_inference_mode():
    model, x, y = fq.VarPro(network()), randn(9, 2), randn(9)
    exported = torch.export.export(model, (x, y)).module()(x, y)
    with torch.inference_mode():
        model(x, y)
    assert_near(model.predict(x), exported[0], 1e-14)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_the_ridge_spares_the_bias(ridge, path):
    model, x, y = fq.VarPro(network(), ridge=ridge, bias=True), randn(30, 2), 100 + randn(30, 2)
    prediction, coefficients, loss = model(x, y)
    F = model.basis(x)
    centred = F - F.mean(0)
    c = torch.linalg.solve(centred.T @ centred + 60 * ridge * torch.eye(4), centred.T @ y)
    fitted = centred @ c + y.mean(0)
    assert_near(coefficients, torch.cat([c, y.mean(0, keepdim=True) - F.mean(0) @ c]), 1e-11)
    assert_near(torch.stack([prediction, model.predict(x)]), torch.stack([fitted] * 2), 1e-12)
    expected = (fitted - y).square().mean() + ridge * c.square().sum()
    for ours, theirs in [(loss, expected), (prediction.sin().sum(), fitted.sin().sum())]:
        torch.testing.assert_close(
            *[
                torch.autograd.grad(v, [*model.parameters()], retain_graph=True)
                for v in (ours, theirs)
            ]
        )


@pytest.mark.parametrize("options", [{}, {"ridge": 0.01, "bias": True}])
@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("sizes", [[2], [0, 3, 40], [3000, 1, 3000, 5000, 7]], ids=str)
def test_refit_equals_one_call_on_all_the_data(options, targets, sizes):
    m, model = sum(sizes), fq.VarPro(network(), **options).eval()
    data = randn(m, 2), randn(m, *targets), 0.5 + torch.rand(m)
    for parts in (data, data[:2]):
        expected = model(*parts)
        loss = model.refit(zip(*[X.split(sizes) for X in parts], strict=True))
        assert not loss.requires_grad
        assert_near(loss, expected.loss, 1e-13)
        assert_near(model.coefficients, expected.coefficients, 1e-10)
        assert_near(model.predict(data[0]), expected.prediction, 1e-11)


def test_refit_in_single_precision_with_dependent_features_and_a_reused_buffer():
    x, c = torch.nn.functional.one_hot(torch.arange(300_000) % 7).float(), torch.randn(7)
    model, buffer = fq.VarPro(nn.Identity(), bias=True), torch.empty(100, 7)
    model.refit((buffer.copy_(part), part @ c) for part in x.split(100))
    assert_near(model.coefficients, torch.cat([c - c.sum() / 8, c.sum()[None] / 8]), 1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_refit_needs_no_more_memory_for_more_data():
    refit = "model.refit((torch.randn(2000, 32), torch.randn(2000)) for _ in range({}))"
    setup = f"model = fq.VarPro(torch.nn.Identity()); {refit.format(20)}"
    assert peak_growth(setup, refit.format(600)) < 600 * 2000 * 32 * 4 / 20


def test_a_refit_that_fails_keeps_the_coefficients():
    model, x, y = fq.VarPro(network()), randn(9, 2), randn(9)
    before = model(x, y).coefficients
    for batches, error, words in [
        ([], ValueError, "must hold a batch"),
        ((x, y), TypeError, r"got a Tensor. For a single batch, pass \[\(x, y\)\]"),
        ([(x, y), (x, randn(9, 2))], ValueError, "4 features and vectors.* then .* 2 targets"),
        ([(x, y), (x, y[:5])], ValueError, r"refit: .* y \(5,\)"),
    ]:
        with pytest.raises(error, match=words):
            model.refit(batches)
    assert torch.equal(model.coefficients, before)


def test_misuse():
    model = fq.VarPro(network())
    with pytest.raises(ValueError, match=r"got basis\(x\) \(9, 4\) and y \(8,\)"):
        model(randn(9, 2), randn(8))
    with pytest.raises(ValueError, match="`weights` must be real, with one for each sample"):
        model(randn(9, 2), randn(9), randn(4))
    with pytest.raises(ValueError, match="`ridge` must be finite and not negative"):
        fq.VarPro(network(), ridge=-1)
    with pytest.raises(TypeError, match=r"`basis` must be an nn\.Module"):
        fq.VarPro(torch.sin)


def test_results_and_state_are_contiguous():
    model, x = fq.VarPro(nn.Linear(2, 4).double()), randn(9, 2)
    result = model(x, randn(9, 3))
    assert all(X.is_contiguous() for X in (*result, model.predict(x), *model.state_dict().values()))
    by_columns = result.coefficients.detach().mT.contiguous().mT
    model.load_state_dict(model.state_dict() | {"coefficients": by_columns})
    assert model.coefficients.is_contiguous() and model.coefficients.equal(by_columns)


def test_stored_coefficients_outlast_modes():
    model, x, y = fq.VarPro(nn.Linear(2, 4).double()), randn(9, 2), randn(9, 3)
    with torch.inference_mode():
        expected = model(x, y).prediction
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        model(mode.from_tensor(x), mode.from_tensor(y))
    model.coefficients.mul_(2)  # as the tools do that update buffers in place
    torch.testing.assert_close(model.predict(x), 2 * expected)

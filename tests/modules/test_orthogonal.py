import copy
import io
import sys

import pytest
import torch
from support import DOUBLES, assert_near, assert_orthonormal, each_dtype, peak_growth, randn
from torch import nn

import torch_fullqr as fq

each_shape = pytest.mark.parametrize("inputs, outputs", [(2, 4), (3, 3), (5, 2)])


def tall(W):
    return W if W.shape[-2] >= W.shape[-1] else W.mH


def polar(W):
    linalg = pytest.importorskip("scipy.linalg")
    return linalg.polar(W.detach().cpu().numpy())[0]


@each_shape
@each_dtype(DOUBLES)
def test_start_and_assignment_take_the_nearest_matrix(inputs, outputs, dtype):
    layer = nn.Linear(inputs, outputs, dtype=dtype)
    expected = polar(layer.weight)
    assert fq.orthogonal(layer) is layer
    assert_near(layer.weight, expected, 1e-13)
    value = randn(outputs, inputs, dtype=dtype)
    layer.weight = value
    assert_near(layer.weight, polar(value), 1e-13)


@each_shape
@each_dtype([torch.float32, torch.complex64])
def test_adamw_with_weight_decay_learns_and_stays_orthonormal(inputs, outputs, dtype):
    layer = fq.orthogonal(nn.Linear(inputs, outputs, bias=False, dtype=dtype))
    target = torch.as_tensor(polar(layer.weight + 0.3 * torch.randn_like(layer.weight)))
    optimizer = torch.optim.AdamW(layer.parameters(), lr=0.01, weight_decay=0.1)
    for _ in range(200):
        optimizer.zero_grad()
        loss = (layer.weight - target).abs().square().sum()
        loss.backward()
        optimizer.step()
        assert_orthonormal(tall(layer.weight))
    assert loss < 1e-3


@each_shape
@pytest.mark.slow
def test_state_dict_deepcopy_and_compile(inputs, outputs):
    layer, fresh = (fq.orthogonal(nn.Linear(inputs, outputs)) for _ in range(2))
    stored = io.BytesIO()
    torch.save(layer.state_dict(), stored)
    stored.seek(0)
    fresh.load_state_dict(torch.load(stored, weights_only=True))
    x = torch.randn(7, inputs)
    results = []
    for model in (layer, fresh, copy.deepcopy(layer), torch.compile(layer, fullgraph=True)):
        y = model(x)
        results.append((y, *torch.autograd.grad(y.sin().sum(), list(model.parameters()))))
    torch.testing.assert_close(results[1:], [results[0]] * 3)


def test_zero_half_precision_and_batched_weights():
    layer = nn.Linear(2, 4)
    nn.init.zeros_(layer.weight)
    assert_orthonormal(fq.orthogonal(layer).weight)
    assert_orthonormal(fq.orthogonal(nn.Linear(2, 4, dtype=torch.bfloat16)).weight, 2)
    assert_orthonormal(fq.orthogonal(nn.Bilinear(4, 2, 3)).weight)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_a_very_tall_weight_needs_no_square_array():
    setup = "layer = torch.nn.Linear(50, 30000); torch.optim.SGD(layer.parameters())"
    work = (
        "fq.orthogonal(layer); layer(torch.randn(4, 50)).sin().sum().backward(); "
        "torch.optim.SGD(layer.parameters()).step()"
    )
    assert peak_growth(setup, work) < 30000 * 30000 * 4 / 20


def test_misuse_loses_nothing():
    layer = fq.orthogonal(nn.Linear(2, 4))
    before = layer.weight.clone()
    with pytest.raises(ValueError, match=r"has the shape \(4, 2\); got a value of shape \(2, 4\)"):
        layer.weight = torch.ones(2, 4)
    with pytest.raises(ValueError, match="must be finite"):
        layer.weight = torch.full((4, 2), torch.nan)
    with pytest.raises(ValueError, match="`bias` must be a matrix"):
        fq.orthogonal(layer, "bias")
    with pytest.raises(ValueError, match="got 'wieght'"):
        fq.orthogonal(layer, "wieght")
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize("sizes", [(3, 5), (4, 4), (5, 3)])
def test_a_weight_that_is_set_free_can_be_flattened(sizes):
    layer = fq.orthogonal(nn.Linear(*sizes, bias=False))
    expected = layer.weight.detach().flatten()
    nn.utils.parametrize.remove_parametrizations(layer, "weight")
    assert nn.utils.parameters_to_vector(layer.parameters()).equal(expected)

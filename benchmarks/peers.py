"""Each main path beside what its users would otherwise call."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import nn

import torch_fullqr as fq

from .measure import Call, Meter, Row, label, with_backward

SHAPES = [(16384, 3, 2), (16384, 8, 4), (4096, 16, 8), (1024, 32, 16), (256, 64, 32), (16, 256, 64)]
SINGLES = [(1, 512, 128), (1, 2048, 256), (1, 4096, 32)]


def _jax_complete_qr(A: torch.Tensor) -> Call:
    import jax

    jax.config.update("jax_enable_x64", True)
    place = jax.devices("gpu" if A.is_cuda else "cpu")[0]

    @jax.jit
    def step(A, cotangents):
        factors, pullback = jax.vjp(lambda A: tuple(jax.numpy.linalg.qr(A, "complete")), A)
        return factors, pullback(cotangents)

    G_Q = torch.randn(*A.shape[:-1], A.shape[-2], dtype=A.dtype)
    a, *cotangents = (jax.device_put(X.cpu().numpy(), place) for X in (A, G_Q, torch.randn_like(A)))
    return lambda: jax.block_until_ready(step(a, tuple(cotangents)))


def full_qr(meter: Meter) -> Iterator[Row]:
    """`full_qr`, forward and backward, against jitted JAX"""
    meter = replace(meter, budget=5 * meter.budget, pause=0.15)
    for dtype in (torch.float64, torch.float32):
        for shape in SHAPES + SINGLES:
            A = torch.randn(shape, dtype=dtype)
            yield meter.compare(
                label(shape, dtype), _jax_complete_qr(A), with_backward(fq.full_qr, A)
            )


def householder_product(meter: Meter) -> Iterator[Row]:
    """`householder_product`, forward and backward, against torch"""
    for shape in [*SHAPES, (1, 512, 128), (1, 512, 512)]:
        inputs = fq.geqrf(torch.randn(shape, dtype=torch.float64))
        calls = (with_backward(f.householder_product, *inputs) for f in (torch.linalg, fq))
        yield meter.compare(label(shape), *calls)


def _training_step(constrain, m: int, n: int) -> Call:
    layer, x = nn.Linear(n, m, bias=False), torch.randn(64, n)
    constrain(layer, "weight")
    optimizer = torch.optim.SGD(layer.parameters(), lr=1e-3)

    def step() -> None:
        optimizer.zero_grad()
        layer(x).tanh().mean().backward()
        optimizer.step()

    return step


def orthogonal(meter: Meter) -> Iterator[Row]:
    """A training step of an orthogonal float32 `Linear`, against torch and geotorch"""
    import geotorch

    peers = {"torch": nn.utils.parametrizations.orthogonal, "geotorch": geotorch.orthogonal}
    for shape in [(64, 64), (512, 512), (256, 32), (1024, 64)]:
        for name, peer in peers.items():
            steps = (_training_step(constrain, *shape) for constrain in (peer, fq.orthogonal))
            yield meter.compare(f"{label(shape)}, {name}", *steps)


def fit(meter: Meter) -> Iterator[Row]:
    """`fit` of two exponentials and a constant to 128 points, against a `curve_fit` loop"""
    from scipy.optimize import curve_fit

    x, random = np.linspace(0, 10, 128), np.random.default_rng(1)

    def model(x, slow, fast, a, b, level):
        return a * np.exp(-slow * x) + b * np.exp(-fast * x) + level

    def jacobian(x, slow, fast, a, b, level):
        decays = np.exp(-np.outer(x, [slow, fast]))
        return np.column_stack([-x[:, None] * decays * [a, b], decays, np.ones_like(x)])

    def users(rates, x):
        return torch.cat([torch.exp(-x[:, None] * rates), torch.ones_like(x)[:, None]], 1)

    def loop(curves):
        return [curve_fit(model, x, curve, [0.3, 2, 1, 1, 0], jac=jacobian) for curve in curves]

    for count in (4096, 1):
        truth = random.uniform([0.2, 1.5, 1, 1, 0], [0.4, 3, 2, 2, 0.2], (count, 5))
        y = model(x, *truth.T[..., None]) + random.normal(0, 0.01, (count, 128))
        data = [torch.as_tensor(array) for array in (x, y.squeeze(), np.array([0.3, 2]))]
        for name, basis in [("built-in", fq.bases.exponentials(constant=True)), ("user's", users)]:
            case = f"{count:,} {'curves' if count > 1 else 'curve'}, {name} basis"
            yield meter.compare(case, partial(loop, y), partial(fq.fit, basis, *data))

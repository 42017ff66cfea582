"""Each main path beside what its users would otherwise call."""

import os
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import nn

import torch_fullqr as fq

from .measure import Call, Meter, MissingPeer, Row, label, with_backward

SHAPES = [(16384, 3, 2), (16384, 8, 4), (4096, 16, 8), (1024, 32, 16), (256, 64, 32), (16, 256, 64)]
SINGLES = [(1, 512, 128), (1, 2048, 256), (1, 4096, 32)]


def _jax_complete_qr(A: torch.Tensor) -> Call:
    # JAX would take three quarters of the GPU's memory, and keep it from the later suites.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        place = jax.devices("gpu" if A.is_cuda else "cpu")[A.device.index or 0]
    except RuntimeError as error:
        raise MissingPeer(f"JAX cannot use {A.device}: {error}") from error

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

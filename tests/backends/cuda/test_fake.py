"""Fake CUDA tensors hold no data, so a copy to the host or a look at a value fails on them."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torch_fullqr as fq
from torch_fullqr._backends import select
from torch_fullqr._backends.cuda import launch as cuda
from torch_fullqr._backends.cuda.samples import samples
from torch_fullqr._backends.signatures import QR
from torch_fullqr._ops.base import OPERATORS
from torch_fullqr._ops.general import OrderColumns, Truncate

FUNCTIONS = {
    "full_qr": lambda A: fq.full_qr(A, positive=True),
    "qr": fq.qr,
    "lq": fq.lq,
    "rq": fq.rq,
    "ql": fq.ql,
    "geqrf": fq.geqrf,
    "lstsq": lambda A: fq.lstsq(A, A),
    "pinv": lambda A: [fq.pinv(A)],
    "project": lambda A: [fq.project(A, A)],
    "householder_product": lambda A: [fq.householder_product(*fq.geqrf(A))],
    "ormqr": lambda A: [fq.ormqr(*fq.geqrf(A), A)],
}


def hollow(X, device):
    if not torch.is_tensor(X):
        return X
    return torch.empty_strided(X.shape, X.stride(), dtype=X.dtype, device=device)


def assert_alike(results, expected, device):
    for X, Y in zip(results, expected, strict=True):
        assert (X.device.type, X.shape, X.dtype) == (device, Y.shape, Y.dtype)


@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64], ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_on_fake_cuda_tensors(name, dtype):
    A = torch.randn(2, 5, 3, dtype=dtype)
    with FakeTensorMode():
        results = FUNCTIONS[name](hollow(A, "cuda"))
    assert_alike(results, FUNCTIONS[name](A), "cuda")


def test_operators_on_fake_cuda_tensors():
    operators = {operator.kernel: operator for operator in OPERATORS.values()}
    operators[QR] = OPERATORS["qr"]
    for kernel, arguments in list(samples(torch.complex64, 2, 5, 3)):
        if kernel not in operators:
            continue
        with FakeTensorMode():
            taken = arguments[:2] if kernel is QR else arguments  # its operator sets the signs
            results = operators[kernel].call(*(hollow(a, "cuda") for a in taken))
        assert_alike(results, select.run(kernel, arguments)[: len(kernel.outputs)], "cuda")


def test_fallback_never_waits_for_the_device():
    """Meta tensors stand in, since a torch built without CUDA cannot index fake CUDA tensors."""
    for kernel, arguments in samples(torch.complex64, 2, 5, 3):
        results = select.run(kernel, [hollow(a, "meta") for a in arguments])
        assert_alike(results, select.run(kernel, arguments)[: len(kernel.outputs)], "meta")


@pytest.mark.parametrize("shape", [(2, 5, 3), (2, 3, 5)], ids=str)
def test_rank_decisions_never_wait_for_the_device(shape):
    A = torch.randn(shape, device="cpu")
    for decide in (
        lambda A: Truncate.compute((A, None, None, 0)),
        lambda A: OrderColumns.compute((A, None)),
    ):
        assert_alike(decide(hollow(A, "meta")), decide(A), "meta")


def test_which_devices_are_served(monkeypatch):
    monkeypatch.setattr(cuda, "extension", object())
    assert cuda.serves(torch.device("cuda:1"))
    assert not cuda.serves(torch.device("cpu"))
    monkeypatch.setattr(torch.version, "hip", "6.0")
    assert not cuda.serves(torch.device("cuda:1"))

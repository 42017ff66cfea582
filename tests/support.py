"""Inputs and measures that many tests use."""

import subprocess
import sys
import textwrap

import pytest
import torch

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
DOUBLES = [torch.float64, torch.complex128]


def each_dtype(dtypes=DTYPES):
    return pytest.mark.parametrize("dtype", dtypes, ids=lambda dtype: str(dtype)[6:])


def eps(dtype):
    return torch.finfo(dtype).eps


def wide(X):
    """In double precision."""
    return X.to(torch.complex128 if X.is_complex() else torch.float64)


def double(rows):
    return torch.tensor(rows, dtype=torch.float64)


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def conditioned(batch, m, n, dtype=torch.float64, condition=3.0, rank=None):
    """Random matrices whose nonzero singular values fall from 1 to 1 / condition."""
    k = min(m, n) if rank is None else rank
    precise = torch.complex128 if dtype.is_complex else torch.float64
    U, V = (torch.linalg.qr(randn(*batch, size, k, dtype=precise)).Q for size in (m, n))
    values = condition ** -torch.linspace(0, 1, k, dtype=torch.float64)
    return ((U * values) @ V.mH).to(dtype)


def largest(X):
    return float(X.detach().abs().max()) if X.numel() else 0.0


def assert_near(actual, expected, tolerance):
    """Equal shapes, and no error above `tolerance` times the largest entry (or 1)."""
    expected = torch.as_tensor(expected, device=actual.device)
    assert actual.shape == expected.shape
    assert largest(wide(actual) - wide(expected)) <= tolerance * max(largest(expected), 1)


def assert_orthonormal(Q, multiple=10):
    """Of the columns."""
    # In runs of rows: summed in sequence, 5,000 terms err ten times as much as the Q they measure.
    gram = sum(rows.mH @ rows for rows in wide(Q).split(128, dim=-2))
    assert_near(gram - torch.eye(Q.shape[-1]), torch.zeros_like(gram), multiple * eps(Q.dtype))


def check_derivatives(function, inputs, second=True):
    """Both modes against finite differences, and their compositions."""
    inputs = [X.detach().requires_grad_() for X in inputs]
    close = {"atol": 1e-6, "rtol": 1e-5, "fast_mode": True}
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, **close)
    if second:
        assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, **close)


def run_python(source):
    """What a new interpreter prints for this source."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout


def peak_growth(setup, work):
    """The bytes by which `work` raises the peak memory of a new interpreter."""
    peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    lines = ["import torch, torch_fullqr as fq", setup, f"before = {peak}", work]
    return 1024 * int(run_python("\n".join([*lines, f"print({peak} - before)"])))

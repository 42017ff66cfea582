"""What the package can do without: private names of torch that only serve speed, and POSIX."""

import inspect
import re

import pytest
from support import run_python

from torch_fullqr._base import torch_private

pytestmark = pytest.mark.slow
OPTIONAL = re.findall(r'_optional\(\s*"([\w.]+)"', inspect.getsource(torch_private))

WORK = """
from torch.testing import assert_close
torch.manual_seed(0)
A, b, dA = (torch.randn(9, 6, n, dtype=torch.float64) for n in (3, 1, 3))

def results(linalg):
    X = A.clone().requires_grad_()
    x = linalg.lstsq(X, b).solution
    tangents = torch.func.jvp(lambda X: tuple(linalg.qr(X)), (A,), (dA,))[1]
    return *linalg.qr(A), x, *torch.autograd.grad(x.square().sum(), X), *tangents

assert_close(results(fq), results(torch.linalg))

def in_single_precision():
    X = A.float().requires_grad_()
    return torch.autograd.grad(fq.pinv(X).square().sum() + fq.full_qr(X).Q.sum(), X)

expected = in_single_precision()
with torch.autocast("cpu"):
    assert_close(in_single_precision(), expected)
    assert torch.is_autocast_enabled("cpu")
torch.set_float32_matmul_precision("medium")
assert_close(in_single_precision(), expected)
assert torch.get_float32_matmul_precision() == "medium"
torch.set_float32_matmul_precision("highest")

x = torch.linspace(0, 3, 20, dtype=torch.float64)
for basis in (fq.bases.exponentials(), lambda alpha, x: torch.exp(-alpha * x[:, None])):
    fit = fq.fit(basis, x, 2 * torch.exp(-1.5 * x), [1.0])
    assert_close([fit.alpha.item(), fit.coefficients.item()], [1.5, 2.0])
assert torch.is_grad_enabled()
"""


def test_every_optional_name_is_found():
    assert len(OPTIONAL) == inspect.getsource(torch_private).count("_optional(") - 1


@pytest.mark.parametrize("name", OPTIONAL)
def test_without_a_private_name(name):
    owner, _, attribute = f"torch._C.{name}".rpartition(".")
    run_python(
        f"""
import torch
saved = vars({owner}).get({attribute!r})  # an older torch may lack it
if saved:
    del {owner}.{attribute}
import torch_fullqr as fq
if saved:  # torch itself needs some
    {owner}.{attribute} = saved
"""
        + WORK
    )


def test_with_dispatch_keys_gone_for_good():
    run_python("import torch\ndel torch._C._dispatch_keys\nimport torch_fullqr as fq" + WORK)


def test_without_posix():
    run_python(
        """
import os, sys, torch
for name in ("sysconf", "sysconf_names", "sched_getaffinity", "uname", "fork"):
    vars(os).pop(name, None)
sys.modules.update(resource=None, fcntl=None)
import torch_fullqr as fq
"""
        + WORK
    )

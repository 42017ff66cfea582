"""Rows that weigh 1e12 times the others act as constraints, wherever they stand."""

import pytest
import scipy.linalg
import torch
from support import DOUBLES, assert_near, each_dtype, randn

import torch_fullqr as fq
from torch_fullqr._backends import decomposition, least_squares, select
from torch_fullqr._backends.signatures import DECOMPOSE
from torch_fullqr._backends.steps import Steps


@pytest.fixture(params=["at once", "decomposed", "as if large, on a GPU"])
def route(request, monkeypatch):
    def in_steps(kernel, arguments, *plan, run=select.run):
        if kernel is not DECOMPOSE:
            return run(kernel, arguments, *plan)
        return kernel.conform(decomposition.decompose(Steps(run), *arguments))

    if request.param != "at once":
        monkeypatch.setattr(least_squares, "can_launch", lambda *tensors: False)
    if "GPU" in request.param:
        monkeypatch.setattr(decomposition, "may_look", lambda A: False)
        monkeypatch.setattr(select, "run", in_steps)
    select.forget()
    yield
    select.forget()


def weighted(A, b, heavy, weight=1e12):
    w = torch.ones(len(A), dtype=A.dtype)
    w[heavy] = weight
    return A * w[:, None], b * w


def constrained(A, b, heavy):
    """The limit of infinite weights, by LAPACK."""
    light = [i for i in range(len(A)) if i not in heavy]
    arrays = [X.cpu().numpy() for X in (A[light], A[heavy], b[light], b[heavy])]
    return torch.tensor(scipy.linalg.get_lapack_funcs("gglse", arrays)(*arrays)[3])


def problems(m, n, dtype):
    """Dense heavy rows, and sparse ones, which need column pivoting too."""
    for heavy in ([0], [m - 1], [1, m // 2, m - 2]):
        for pattern in (1, torch.arange(n) > 0, torch.eye(n).flip(0)[: len(heavy)]):
            A = randn(m, n, dtype=dtype)
            A[heavy] *= pattern
            yield A, randn(m, dtype=dtype), heavy


@each_dtype(DOUBLES)
def test_tall(dtype, route, path):
    cases = list(problems(50, 4, dtype))
    A, b = map(torch.stack, zip(*[weighted(*case) for case in cases], strict=True))
    x, _, rank = fq.lstsq(A, b)
    assert (rank == 4).all()
    assert_near(x, torch.stack([constrained(*case) for case in cases]), 1e-12)
    assert_near((fq.pinv(A) @ b[..., None])[..., 0], x, 1e-12)


@pytest.mark.parametrize("m, n", [(200, 60), (300, 130)])
def test_large(m, n):
    for case in problems(m, n, torch.float64):
        assert_near(fq.lstsq(*weighted(*case)).solution, constrained(*case), 1e-12)


@pytest.mark.parametrize("m, n", [(6, 12), (50, 150)])
def test_wide(m, n, route):
    for A, b, heavy in problems(m, n, torch.float64):
        assert_near(fq.lstsq(*weighted(A, b, heavy)).solution, torch.linalg.pinv(A) @ b, 1e-12)


def test_deficient(route):
    for A, b, heavy in problems(50, 4, torch.float64):
        x, _, rank = fq.lstsq(*weighted(A[:, [0, 1, 2, 3, 3]], b, heavy))
        halves = torch.tensor([1, 1, 1, 0.5, 0.5])
        assert rank == 4
        assert_near(x, constrained(A, b, heavy)[[0, 1, 2, 3, 3]] * halves, 1e-12)


def test_repeated_heavy_rows(route, path):
    for A, b, heavy in problems(30, 5, torch.float64):
        rows = [*range(30), heavy[0]]
        A_w, b_w = weighted(A, b, heavy, 1e9)
        assert_near(fq.lstsq(A_w[rows], b_w[rows]).solution, constrained(A, b, heavy), 1e-11)


def test_weights_beyond_the_precision_need_rtol_0():
    for A, b, heavy in problems(50, 4, torch.float32):
        x, _, rank = fq.lstsq(*weighted(A, b, heavy), rtol=0)
        assert rank == 4
        assert_near(x, constrained(A, b, heavy), 1e-4)


def test_derivatives(path):
    A, b, heavy, light = randn(20, 4), randn(20), [7], [i for i in range(20) if i != 7]
    inputs = [A.requires_grad_(), b.requires_grad_()]
    found = fq.lstsq(*weighted(A, b, heavy))[:2]
    expected = fq.lse(A[light], b[light], A[heavy], b[heavy])
    for X, Y in zip(found, expected, strict=True):
        assert_near(X, Y, 1e-12)
        ours, limit = (torch.autograd.grad(Z.sum(), inputs, retain_graph=True) for Z in (X, Y))
        torch.testing.assert_close(ours, limit, rtol=1e-10, atol=1e-10)


def test_lse_and_varpro():
    for A, b, heavy in problems(30, 6, torch.float64):
        B, d = randn(1, 6), randn(1)
        expected = constrained(torch.cat([A, B]), torch.cat([b, d]), [*heavy, 30])
        assert_near(fq.lse(*weighted(A, b, heavy), B, d).solution, expected, 1e-11)
        w = weighted(A, torch.ones_like(b), heavy)[1]
        result = fq.VarPro(torch.nn.Identity())(A, b, w)
        assert_near(result.coefficients, constrained(A, b, heavy), 1e-12)


def test_a_weighted_neighbour_changes_no_bit():
    A, b = randn(3, 20, 4), randn(3, 20)
    before = fq.lstsq(A, b).solution
    A[1, 5] *= 1e12
    assert torch.equal(fq.lstsq(A, b).solution[::2], before[::2])

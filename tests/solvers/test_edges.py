"""Inputs on which a solver could give wrong numbers without a word."""

import math
import warnings

import numpy as np
import pytest
import torch
from support import assert_near, conditioned, double, each_dtype, eps, randn, wide
from torch import nn
from torch.func import grad, jvp, vmap

import torch_fullqr as fq

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DTYPES = [torch.float32, torch.complex128]


def solvers(A):
    """By name, functions of a matrix that has the shape of A, and of options."""
    b = randn(*A.shape[:-1], dtype=A.dtype)
    return {
        "lstsq": lambda A, **options: fq.lstsq(A, b, **options),
        "tracked": lambda A, **options: fq.lstsq(A.clone().requires_grad_(), b, **options),
        "broadcast": lambda A, **options: fq.lstsq(A[1], b.unsqueeze(-1), **options),
        "vmap": lambda A, **options: vmap(fq.lstsq)(A, b, **options),
        "project": lambda A, **options: fq.project(A, b, **options),
        "jvp": lambda A, **options: jvp(lambda A: fq.pinv(A, **options), (A,), (A,)),
        "null_space": lambda A, **options: fq.null_space(A[1], **options),
    }


def with_noise_column(m, n, dtype):
    """A batch in whose second matrix the rank depends on column 1, which is tiny."""
    A = conditioned((3,), m, n, dtype)
    A[1, :, 1] *= eps(dtype) / 2
    if m < n:
        A[1, -1] = A[1, 0] * (1 + 2 * (torch.arange(n) == 1))
    return A


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n", [(6, 3), (3, 6)])
def test_a_column_of_noise_that_decides_the_rank_warns(dtype, m, n, path, device):
    if device.type != "cpu":
        pytest.skip("the values cannot be read without a wait")
    A = with_noise_column(m, n, dtype)
    harmless = conditioned((3,), m, n, dtype)
    harmless[1, :, 1] = harmless[1, :, 0] * 2.0**-60 if m > n else A[1, :, 1]
    for solve in solvers(A).values():
        with pytest.warns(RuntimeWarning, match="Column 1 of `A` is below 8 eps.*rtol"):
            solve(A)
        solve(A, rtol=0), solve(harmless)
    b = randn(m, dtype=dtype)
    assert fq.lstsq(A, b, rtol=0).rank.tolist() == [3, 3, 3]
    assert fq.lstsq(A, b, rtol=10 * eps(dtype)).rank.tolist() == [3, 2, 3]


def test_a_column_of_noise_warns_in_a_long_problem(launched):
    with torch.device("cpu"), pytest.warns(RuntimeWarning, match="Column 1"):
        fq.lstsq(with_noise_column(30_000, 4, torch.float64), randn(30_000))
    assert "reduce" in launched


def test_a_column_of_noise_warns_in_lse_and_glm_but_not_in_varpro(path, device):
    if device.type != "cpu":
        pytest.skip("the values cannot be read without a wait")
    A, b = with_noise_column(6, 3, torch.float64), randn(6)
    with pytest.warns(RuntimeWarning, match="Column 1.*units"):
        fq.glm(A, torch.eye(6), b)
    with pytest.warns(RuntimeWarning, match="Column 1.*units"):
        fq.lse(A, b, double([[1, 0, 1]]), b[:1])
    fq.lse(A, b, double([[1, 1, 1]]), b[:1])  # the constraint determines that unknown
    model = fq.VarPro(nn.Identity())
    model(A, b), model.refit([(A, b)])


def test_a_column_of_noise_does_not_warn_in_fit():
    x = torch.linspace(0, 4, 40, dtype=torch.float64)

    def basis(alpha, x):
        return torch.stack([torch.exp(-alpha[0] * x), math.cos(math.pi / 2) * x], -1)

    found = fq.fit(basis, x, 2 * torch.exp(-1.5 * x), double([1.0]))
    assert_near(found.alpha, [1.5], 1e-6)


@pytest.mark.parametrize("m, n, mean", [(5, 50, 30), (10, 30, 15), (20, 20, 10), (12, 400, 150)])
def test_centred_features_have_numpys_rank(m, n, mean, path):
    X = mean + randn(3, m, n)
    centred = X - X.mean(-2, keepdim=True)
    assert (np.linalg.matrix_rank(centred.cpu().numpy()) == m - 1).all()
    for A in (centred, centred.mT):
        inverse, b = torch.tensor(np.linalg.pinv(A.cpu().numpy(), 1e-10)), randn(*A.shape[:-1], 1)
        found = fq.lstsq(A, b)
        assert found.rank.tolist() == fq.pivoted_qr(A, "r").rank.tolist() == [m - 1] * 3
        assert_near(found.solution, inverse @ b, 1e-9)
        assert fq.null_space(A[0]).shape[-1] == A.shape[-1] - m + 1


def test_centred_features_of_few_samples(path):
    X = 30 + randn(100, 4, 20)
    assert (fq.lstsq(X - X.mean(-2, keepdim=True), randn(100, 4)).rank == 3).all()


@pytest.mark.parametrize("weight", [1e12, 1e13])
@pytest.mark.parametrize("m", [8, 100])
def test_heavy_rows_leave_the_light_ones_their_rank(weight, m, path):
    A, x = randn(m, 4), randn(4)
    A[m // 2] *= weight
    found = fq.lstsq(A, A @ x)
    assert found.rank == 4
    assert_near(found.solution, x, 1e-12)


def largest_power(dtype):
    return 2.0 ** (127 if dtype.to_real() == torch.float32 else 1023)


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n, rank", [(6, 4, 4), (3, 6, 3), (6, 4, 2), (3, 6, 2)])
def test_solvers_near_overflow(dtype, m, n, rank, path):
    """The norms of columns and of right-hand sides overflow, and no entry does."""
    A, B = conditioned((8,), m, n, dtype, rank=rank), randn(8, m, 2, dtype=dtype)
    A, B = (1.8 * X / X.abs().amax((-2, -1), keepdim=True) for X in (A, B))
    inverse, huge = torch.linalg.pinv(wide(A), rtol=1e-3), largest_power(dtype)
    X, tolerance = inverse @ wide(B), 200 * eps(dtype)
    assert_near(fq.lstsq(huge * A, huge * B).solution, X, tolerance)
    assert_near(fq.lstsq(1024 * A, huge * B).solution / (huge / 1024), X, tolerance)
    assert_near(fq.project(huge * A, huge / 2 * B) / (huge / 2), wide(A) @ X, tolerance)
    assert_near(fq.pinv(huge * A) * huge, inverse, tolerance)
    assert_near(fq.glm(huge * A, huge * torch.eye(m, dtype=dtype), huge * B).x, X, tolerance)
    N = fq.null_space(huge * A)
    assert_near(N @ N.mH, torch.eye(n) - inverse @ wide(A), tolerance)
    if rank == n:
        x, C = randn(8, n, 1, dtype=dtype).sgn() / n, A[:, :2].flip(-1)
        assert_near(fq.lse(huge * A, huge * (A @ x), huge * C, huge * (C @ x))[0], x, tolerance)


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n", [(6, 4), (3, 6)])
def test_factorizations_near_overflow(dtype, m, n, path):
    A, huge = randn(8, m, n, dtype=dtype), largest_power(dtype)
    A = 1.8 * A / A.norm(dim=-2).amax(-1).maximum(A.norm(dim=-1).amax(-1))[:, None, None]
    expected, tolerance = torch.linalg.qr(wide(A)).R.abs(), 200 * eps(dtype)
    for R in (fq.qr(huge * A).R, fq.linalg.qr(huge * A).R, fq.geqrf(huge * A).a[:, :n].triu()):
        assert_near((R / huge).abs(), expected, tolerance)
    for name, which in [("qr", 1), ("ql", 1), ("lq", 0), ("rq", 0)]:
        factors = list(getattr(fq, name)(huge * A))
        factors[which] = factors[which] / huge
        assert_near(factors[0] @ factors[1], A, tolerance)
    Q, R, perm, _ = fq.pivoted_qr(huge * A)
    assert_near(Q @ (R / huge), A.take_along_dim(perm.unsqueeze(-2), -1), tolerance)


@pytest.mark.parametrize("m, n", [(3, 2), (2, 3), (4, 3), (3, 4)])
@pytest.mark.parametrize("pivot", [1.0, -1.0])
def test_a_pivot_of_one_beside_a_huge_one(m, n, pivot, path):
    """The first unknown is `b[0] / A[0, 0]`, at full and at deficient rank."""
    A, b, corner = torch.zeros(m, n), torch.ones(m), torch.zeros(m, n)
    A[0, 0], A[1, 1], b[0], corner[0, 0] = pivot, 1e30, 1e9, 1

    def first(A):
        return fq.lstsq(A, b).solution[0]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column 0")
        (G,) = torch.autograd.grad(first(A.requires_grad_()), A)
        found = [G, grad(first)(A), jvp(first, (A.detach(),), (corner,))[1].expand(m, n)]
    for X in found:
        assert X.isfinite().all() and X[0, 0].item() == pytest.approx(-1e9)

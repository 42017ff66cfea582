import re

import pytest
import scipy.linalg
import torch
from support import (
    DOUBLES,
    assert_near,
    check_derivatives,
    conditioned,
    double,
    each_dtype,
    eps,
    randn,
    wide,
)

import torch_fullqr as fq


@each_dtype()
@pytest.mark.parametrize("m, n", [(9, 6), (6, 6), (6, 9), (70, 50), (50, 70)])
def test_known_ranks_agree_with_the_svd_and_gelsy(dtype, m, n, path):
    ranks = [0, 1, 4, min(m, n) - 1, min(m, n)]
    A = torch.stack([conditioned((), m, n, dtype, 10, rank) for rank in ranks])
    B, tolerance = randn(5, m, 2, dtype=dtype), 300 * eps(dtype)
    inverse = torch.linalg.pinv(wide(A), rtol=1e-3)
    inside = wide(A) @ inverse @ wide(B)
    X, residuals, rank = fq.lstsq(A, B)
    assert rank.tolist() == ranks
    assert_near(X, inverse @ wide(B), tolerance)
    assert_near(residuals, (B - inside).abs().square().sum(-2), tolerance)
    assert_near(fq.pinv(A), inverse, tolerance)
    assert_near(fq.project(A, B), inside, tolerance)
    assert_near(fq.project(A, B, complement=True), B - inside, tolerance)
    for b in (2, 4):
        a, rhs = A[b].cpu().numpy(), B[b].cpu().numpy()
        assert_near(X[b], scipy.linalg.lstsq(a, rhs, 1e-3, lapack_driver="gelsy")[0], tolerance)
        assert_near(fq.lstsq(A[b], B[b], rtol=1e-3).solution, X[b], tolerance)


@pytest.mark.parametrize("m, n", [(9, 6), (6, 9), (130, 60), (60, 130)])
def test_a_deficient_neighbour_changes_no_bit(m, n):
    A, B = randn(3, m, n), randn(3, m, 2)
    before = fq.lstsq(A, B).solution
    A[1] = 1
    assert torch.equal(fq.lstsq(A, B).solution[::2], before[::2])


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(6, 4), (4, 6)])
@pytest.mark.slow
def test_gradcheck_at_constant_mixed_ranks(dtype, m, n):
    mask = (torch.arange(4) < torch.tensor([1, 2, 3, 4])[:, None, None]).to(dtype)

    def function(U, V, B):
        A = (U * mask) @ V
        return *fq.lstsq(A, B)[:2], fq.pinv(A), fq.project(A, B)

    U, V = conditioned((4,), m, 4, dtype), conditioned((4,), 4, n, dtype)
    check_derivatives(function, [U, V, randn(4, m, 2, dtype=dtype)])


@pytest.mark.parametrize(
    "dtype, m, n, noise", [(torch.float64, 7, 4, 0), (torch.complex128, 4, 7, 0.01)], ids=str
)
@pytest.mark.slow
def test_a_truncated_result_has_the_derivative_of_its_value(dtype, m, n, noise):
    def function(A, B):
        return *fq.lstsq(A, B, rtol=0.1)[:2], fq.pinv(A, rtol=0.1), fq.project(A, B, rtol=0.1)

    A = torch.stack([conditioned((), m, n, dtype, 2, rank) for rank in (1, 2, 4)])
    A, B = A + noise * torch.randn_like(A), randn(3, m, 2, dtype=dtype)
    assert fq.lstsq(A, B, rtol=0.1).rank.tolist() == [1, 2, 4]
    check_derivatives(function, [A, B])


def test_gradient_at_a_deficient_matrix_is_that_of_the_svd():
    A, G = conditioned((), 6, 4, rank=2).requires_grad_(), randn(4, 6)
    (ours,), (svd,) = (torch.autograd.grad(pinv(A), A, G) for pinv in (fq.pinv, torch.linalg.pinv))
    assert_near(ours, svd, 1e-12)


@pytest.mark.parametrize("a, b", [((), (3,)), ((2, 1), (3,)), ((1, 3, 1), (2, 1, 4)), ((2, 3), ())])
def test_broadcasting(a, b):
    A, B = randn(*a, 5, 3), randn(*b, 5, 2)
    X, residuals, rank = fq.lstsq(A, B)
    assert_near(X, torch.linalg.pinv(A) @ B, 1e-12)
    assert rank.shape == residuals.shape[:-1] == torch.broadcast_shapes(a, b)
    check_derivatives(lambda A, B: fq.lstsq(A, B)[:2], [A, B], second=False)


def test_vectors_are_told_apart_as_in_solve():
    A = randn(3, 3, 3)
    for B in (randn(3), randn(3, 3), randn(3, 2), randn(3, 3, 3)):
        assert_near(fq.lstsq(A, B).solution, torch.linalg.solve(A, B), 1e-11)
    with pytest.raises(
        ValueError, match=r"m = 3 counts the rows of `A`; got A \(3, 3, 3\) and B \(4,\)"
    ):
        fq.lstsq(A, randn(4))


@pytest.mark.parametrize("rank", [3, 2])
@pytest.mark.parametrize("scale", [2.0**40, 2.0**70, 2.0**100])
@pytest.mark.parametrize(
    "function",
    [
        lambda A, b, s: fq.lstsq(A, b * s).solution,
        lambda A, b, s: fq.lstsq(A.mT, b[:3] * s).solution,
        lambda A, b, s: fq.pinv(A) * s,
        lambda A, b, s: fq.project(A, b * s) / s,
        lambda A, b, s: fq.lse(A, b * s, b[None, 3:], b[:1]).solution,
        lambda A, b, s: fq.glm(A, b.diag().exp() * s, b * s).u,
    ],
    ids=["tall", "wide", "pinv", "project", "lse", "glm"],
)
def test_derivatives_of_huge_problems_in_single_precision(function, scale, rank, path):
    def derivatives(s):
        def f(M):
            return function(M @ mixing * s, b, s)

        leaf = M.clone().requires_grad_()
        return *torch.autograd.grad(f(leaf).sin().sum(), leaf), torch.func.jvp(f, (M,), (M.cos(),))[
            1
        ]

    M, b, mixing = conditioned((), 6, rank, torch.float32), torch.randn(6), torch.eye(rank, 3)
    for found, expected in zip(derivatives(scale), derivatives(1.0), strict=True):
        assert_near(found, expected, 1e-4)


def test_rank_is_the_same_every_time():
    A = torch.eye(5)
    A[0] = 0
    assert {int(fq.lstsq(A, torch.ones(5)).rank) for _ in range(100)} == {4}


def test_identity_beside_a_shift(path):
    A = torch.stack([torch.eye(3), torch.ones(2).diag(1)]).double()
    assert fq.lstsq(A, torch.ones(3)).rank.tolist() == [3, 2]


def test_one_to_nine_in_single_precision(path):
    A = torch.arange(1.0, 10.0).reshape(3, 3)
    X, _, rank = fq.lstsq(A, A)
    assert rank == 2
    assert_near(X[0], [5 / 6, 1 / 3, -1 / 6], 1e-5)


def test_ones_and_a_ramp_in_single_precision(path):
    A = torch.stack([torch.ones(10000), torch.arange(10000.0)], 1)
    x, _, rank = fq.lstsq(A, A @ torch.tensor([2020.0, 2020.0]))
    assert rank == 2 and abs(x[0] / 2020 - 1) < 0.01


def test_rank_at_a_million_rows_in_single_precision():
    t, noise = torch.arange(1e6), torch.randn(10**6)
    A = torch.stack([torch.ones_like(t), 1.7e9 + 4 * t, noise, 3 * noise + 1], 1)
    assert fq.lstsq(A[:, :3], t).rank == 3
    assert fq.lstsq(A, t).rank == 3


@pytest.mark.parametrize("m", [3, 8])
def test_a_small_column_beside_large_dependent_ones(m, path):
    a, b = randn(2, m)
    A = torch.stack([1e-12 * a, 1e12 * b, 3e12 * b, 0 * a], 1)
    x, _, rank = fq.lstsq(A, a + b)
    assert rank == 2
    assert_near(x * double([1e-12, 1e13, 1e13, 1]), [1, 1, 3, 0], 1e-12)


@pytest.mark.parametrize("m, n", [(5, 12), (50, 90)])
def test_wide_systems_with_graded_columns_are_solved_accurately(m, n):
    A, b = randn(m, n) * torch.logspace(-6, 6, n).double()[torch.randperm(n)], randn(m)
    x, _, rank = fq.lstsq(A, b)
    assert rank == m
    assert_near(A @ x, b, 1e-12)


# What an unpivoted Householder QR reaches on NIST's certified problems.
@pytest.mark.parametrize(
    "name, digits", [("Filip", 6.5), ("Longley", 10), ("Pontius", 11), ("Wampler1", 8.5)]
)
def test_nist(name, digits, data_dir):
    text = (data_dir / "nist_lls" / f"{name}.dat").read_text()
    certified = double([float(v) for v in re.findall(r"(?m)^\s*B\d+\s+(\S+)\s+\S+\s*$", text)])
    table = double([[*map(float, line.split())] for line in text.splitlines()[60:] if line.strip()])
    y, x = table[:, 0], table[:, 1:]
    A = torch.cat([x[:, :1] ** 0, x], 1) if name == "Longley" else x ** torch.arange(len(certified))
    assert_near(fq.lstsq(A, y).solution / certified, torch.ones_like(certified), 10**-digits)

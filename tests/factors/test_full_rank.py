"""The solvers' own kernels: against LAPACK, and that they answer exactly where they may."""

import pytest
import torch
from structured import DESIGNS
from support import assert_near, conditioned, each_dtype, eps, randn, wide
from torch.fx.experimental.proxy_tensor import make_fx
from torch.linalg import pinv

import torch_fullqr as fq
from torch_fullqr._algorithms import row_blocks
from torch_fullqr._factors import full_rank


def proven(found):
    return (found[-1] != 0)[..., 0, 0].tolist()


def assert_same_with_gradients(function, reference, inputs, tolerance):
    ours, theirs = ([f(X).detach().requires_grad_() for X in inputs] for f in (torch.clone, wide))
    found, expected = function(*ours), reference(*theirs)
    cotangents = [torch.randn_like(X) for X in found]
    with torch.no_grad():
        untracked = function(*inputs)
    gradients = torch.autograd.grad(found, ours, cotangents)
    exact = torch.autograd.grad(expected, theirs, [*map(wide, cotangents)])
    for X, Y in zip((*found, *untracked, *gradients), (*expected, *expected, *exact), strict=True):
        assert_near(X, Y, tolerance)


# Reflectors one by one and in WY form, several groups of sides, and the estimated inverse.
@each_dtype()
@pytest.mark.parametrize("m, n, s", [(1, 1, 1), (9, 4, 70), (7, 7, 3), (5, 11, 9), (45, 19, 2)])
def test_lstsq_project_and_pinv(dtype, m, n, s, compiled):
    def ours(A, B):
        return *fq.lstsq(A, B)[:2], fq.project(A, B), fq.pinv(A)

    def by_svd(A, B):
        X = pinv(A) @ B
        return X, (B - A @ X).abs().square().sum(-2), A @ X, pinv(A)

    A, B = conditioned((3,), m, n, dtype), randn(3, m, s, dtype=dtype)
    assert proven(full_rank.least_squares(A, B, None)) == [True] * 3
    assert_same_with_gradients(ours, by_svd, [A, B], 500 * eps(dtype))


@each_dtype()
@pytest.mark.parametrize("m, n, p, s", [(6, 4, 1, 70), (2, 5, 3, 1), (4, 3, 3, 2), (50, 40, 18, 9)])
def test_lse_and_glm(dtype, m, n, p, s, compiled):
    def ours(A, B, b, d, g):
        return *fq.lse(A, b, B, d), *fq.glm(B.mH, A.mH, g)

    def by_kkt(A, B, b, d, g):
        K = torch.cat([torch.cat([A.mH @ A, B.mH], -1), torch.nn.functional.pad(B, (0, p))], -2)
        x = torch.linalg.solve(K, torch.cat([A.mH @ b, d], -2))[..., :n, :]
        y, l = torch.linalg.solve(K, torch.cat([g, 0 * d], -2)).split([n, p], -2)
        return x, (b - A @ x).abs().square().sum(-2), l, A @ y

    A, B = conditioned((3,), m + p, n, dtype).split([m, p], -2)
    b, d, g = (randn(3, rows, s, dtype=dtype) for rows in (m, p, n))
    assert all(
        proven(full_rank.lse(A, b, B, d))
        + proven(full_rank.glm(B.mH.resolve_conj(), A.mH.resolve_conj(), g))
    )
    assert_same_with_gradients(ours, by_kkt, [A, B, b, d, g], 2000 * eps(dtype))


@each_dtype([torch.float32, torch.complex128])
@pytest.mark.parametrize(
    "batch, m, n, s", [((), 40_001, 5, 1), ((2,), 9001, 30, 3), ((), 4000, 9, 70)]
)
@pytest.mark.usefixtures("threads")
def test_blocks_of_rows(dtype, batch, m, n, s):
    A, B = randn(*batch, m, n, dtype=dtype), randn(*batch, m, s, dtype=dtype)
    assert row_blocks.shorten(A, B)[0].shape[-2] < m / 5
    X, residuals, _ = fq.lstsq(A, B)
    expected = torch.linalg.lstsq(wide(A), wide(B), driver="gels")
    assert_near(X, expected.solution, 20 * eps(dtype))
    assert_near(residuals, expected.residuals, 50 * eps(dtype))


@each_dtype([torch.float32, torch.float64])
@pytest.mark.parametrize("n", [8, 40, 150])
def test_no_deficient_design_is_proven(dtype, n):
    for design in DESIGNS.values():
        A = design(n, dtype)
        for M in (A, A.T):
            assert not proven(full_rank.inverse(M, None))


@pytest.mark.parametrize("m, n", [(12, 6), (60, 30), (6, 12), (30, 60)])
def test_a_proof_with_rtol_bounds_the_singular_values(m, n, compiled):
    conditions = [2.0, 1.01e6, 1e9]
    A = torch.stack([conditioned((), m, n, condition=condition) for condition in conditions])
    assert proven(full_rank.inverse(A, 1e-6)) == [True, False, False]
    assert proven(full_rank.inverse(A, None)) == [True, True, True]


@pytest.mark.parametrize("m", [300, 70_000, 70_001])
def test_only_light_rows_that_matter_leave_the_kernel(m):
    t, b = torch.arange(m).double(), randn(m, 1)
    trend, pinned = torch.stack([t**0, 1e3 * t], 1), randn(m, 2)
    pinned[-1] *= 1e9
    assert [proven(full_rank.least_squares(A, b, None)) for A in (trend, pinned)] == [True, False]


@pytest.mark.parametrize("m, n", [(3, 5), (40, 5), (30_001, 5)])
@pytest.mark.parametrize("spared", [0, 1])
def test_damping_inside_the_kernel(m, n, spared):
    A, B, damping = randn(2, m, n), randn(2, m, 2), full_rank.Damping(3.0, n - spared)
    X, squares, _ = full_rank.regression(A, B, damping)
    expected = torch.linalg.lstsq(*full_rank.damped(A, B, damping), driver="gels")
    assert_near(X, expected.solution, 1e-13)
    assert_near(squares[:, 0], expected.residuals, 1e-13)


def test_a_batch_with_unproven_matrices_has_every_derivative(compiled):
    def loss(solve):
        return lambda A: solve(A * mask).sin().sum()

    A, B, mask = randn(4, 6, 3), randn(4, 6, 2), torch.ones(4, 1, 3)
    mask[1, :, 2] = 0
    ours, by_svd = loss(lambda A: fq.lstsq(A, B).solution), loss(lambda A: pinv(A) @ B)
    for derivative in (
        torch.autograd.functional.vjp,
        lambda f, A: torch.autograd.functional.vhp(f, A, A.cos()),
    ):
        torch.testing.assert_close(derivative(ours, A), derivative(by_svd, A))


def test_results_may_change_under_vmap():
    A, B, b = randn(2, 5, 3).requires_grad_(), randn(5, 5), randn(5)
    changed = torch.vmap(lambda A: fq.glm(A, B, b).u.mul_(2))(A)
    gradients = [torch.autograd.grad(u.sum(), A) for u in (changed, 2 * fq.glm(A, B, b).u)]
    torch.testing.assert_close(*gradients)


def test_a_graph_recorded_before_dispatch_serves_any_rank():
    A, b = randn(5, 3), randn(5)
    graph = make_fx(lambda A: fq.lstsq(A, b).solution, pre_dispatch=True)(A.requires_grad_())
    torch.testing.assert_close(graph(A[:, [0, 1, 1]]), torch.linalg.pinv(A[:, [0, 1, 1]]) @ b)


def test_targets_and_results_may_change_before_the_backward_pass():
    def gradient(change):
        b = target.clone()
        x, prediction, loss = (
            fq.lse(A, b, A[:1], b[:1])[0],
            *fq.VarPro(torch.nn.Identity())(A, b)[::2],
        )
        total = fq.lstsq(A, b).solution.sum() + x.sum() + loss
        for X in (b, x, prediction) if change else ():
            X.detach().zero_()
        return torch.autograd.grad(total, A)

    A, target = randn(6, 3).requires_grad_(), randn(6)
    torch.testing.assert_close(gradient(True), gradient(False))

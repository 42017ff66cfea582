"""The solvers' own kernels: against LAPACK, and that they answer exactly where they may."""

from functools import partial

import pytest
import torch
from structured import DESIGNS
from support import assert_near, conditioned, each_dtype, eps, randn, wide
from torch.fx.experimental.proxy_tensor import make_fx
from torch.linalg import pinv

import torch_fullqr as fq
from torch_fullqr._backends import row_blocks
from torch_fullqr._backends.least_squares import Options, Results
from torch_fullqr._ops.least_squares import LeastSquares


def regular(A, rtol=None):
    """Whether the kernel takes each matrix for regular."""
    found = Results(*LeastSquares.call(A, A[..., 0], None, None, *Options(rtol, keep=True)))
    return (found.regular != 0)[..., 0, 0].tolist()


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
def test_lstsq_project_and_pinv(dtype, m, n, s, each_team):
    def ours(A, B):
        return *fq.lstsq(A, B)[:2], fq.project(A, B), fq.pinv(A)

    def by_svd(A, B):
        X = pinv(A) @ B
        return X, (B - A @ X).abs().square().sum(-2), A @ X, pinv(A)

    A, B = conditioned((3,), m, n, dtype), randn(3, m, s, dtype=dtype)
    assert regular(A) == [True] * 3
    assert_same_with_gradients(ours, by_svd, [A, B], 500 * eps(dtype))


@each_dtype()
@pytest.mark.parametrize("m, n, p, s", [(6, 4, 1, 70), (2, 5, 3, 1), (4, 3, 3, 2), (50, 40, 18, 9)])
def test_lse_and_glm(dtype, m, n, p, s, each_team, launched):
    def ours(A, B, b, d, g):
        return *fq.lse(A, b, B, d), *fq.glm(B.mH, A.mH, g)

    def by_kkt(A, B, b, d, g):
        K = torch.cat([torch.cat([A.mH @ A, B.mH], -1), torch.nn.functional.pad(B, (0, p))], -2)
        x = torch.linalg.solve(K, torch.cat([A.mH @ b, d], -2))[..., :n, :]
        y, l = torch.linalg.solve(K, torch.cat([g, 0 * d], -2)).split([n, p], -2)
        return x, (b - A @ x).abs().square().sum(-2), l, A @ y

    A, B = conditioned((3,), m + p, n, dtype).split([m, p], -2)
    b, d, g = (randn(3, rows, s, dtype=dtype) for rows in (m, p, n))
    assert_same_with_gradients(ours, by_kkt, [A, B, b, d, g], 2000 * eps(dtype))
    assert set(launched) == {"augmented", "augmented_pullback"}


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
def test_no_deficient_design_is_regular(dtype, n):
    for design in DESIGNS.values():
        A = design(n, dtype)
        for M in (A, A.T):
            assert not regular(M, None)


@pytest.mark.parametrize("m, n", [(12, 6), (60, 30), (6, 12), (30, 60)])
def test_regularity_with_rtol_bounds_the_singular_values(m, n, each_team):
    conditions = [2.0, 1.01e6, 1e9]
    A = torch.stack([conditioned((), m, n, condition=condition) for condition in conditions])
    assert regular(A, 1e-6) == [True, False, False]
    assert regular(A, None) == [True, True, True]


@pytest.mark.parametrize("m", [300, 70_000, 70_001])
def test_only_light_rows_that_matter_are_irregular(m, launched):
    t = torch.arange(m).double()
    trend, pinned = torch.stack([t**0, 1e3 * t], 1), randn(m, 2)
    pinned[-1] *= 1e9
    assert [regular(A) for A in (trend, pinned)] == [True, False]
    for A, tries in (trend, 1), (pinned, 1 if m == 300 else 2):  # a long one first goes by blocks
        launched.clear()
        fq.lstsq(A, t)
        assert launched.count("least_squares") == tries


@pytest.mark.parametrize("m, n", [(3, 5), (40, 5), (30_001, 5)])
@pytest.mark.parametrize("spared", [0, 1])
def test_the_operator_takes_weights_and_a_ridge(m, n, spared):
    def ours(A, B, weights, ridge):
        return LeastSquares.call(A, B, weights, ridge * penalized, *Options(with_residual=True))[:3]

    def by_normal_equations(A, B, weights, ridge):
        A, B, ridge = A * weights[..., None], B * weights[..., None], ridge * penalized
        X = torch.linalg.solve(A.mT @ A + ridge.diag_embed(), A.mT @ B)
        r = B - A @ X
        return X, r, r.square().sum(-2) + (ridge[..., None] * X.square()).sum(-2)

    inputs = [randn(2, m, n), randn(2, m, 2), 1 + randn(2, m).abs(), 9 + randn(2, n)]
    penalized = torch.arange(n) < n - spared
    if spared:  # the root of a zero has no derivative
        ours, by_normal_equations = (
            partial(f, ridge=inputs[3]) for f in (ours, by_normal_equations)
        )
        inputs.pop()
    assert_same_with_gradients(ours, by_normal_equations, inputs, 1e-12)


def test_a_batch_with_irregular_matrices_has_every_derivative(each_team):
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

"""The kernels that decide a rank: against the SVD, on every route and for any mix of routes."""

import pytest
import scipy.linalg
import torch
from structured import deficient
from support import (
    assert_near,
    assert_orthonormal,
    conditioned,
    each_dtype,
    eps,
    largest,
    randn,
    wide,
)

import torch_fullqr as fq
from torch_fullqr._ops.general import Truncate
from torch_fullqr._ops.null_space import basis


def assert_solves(A, ranks, s, tolerance):
    """With and without a gradient, for which the kernel also writes the factors out."""
    B, G = randn(*A.shape[:-1], s, dtype=A.dtype), randn(len(A), A.shape[-1], s, dtype=A.dtype)
    ours, theirs = ([f(X).detach().requires_grad_() for X in (A, B)] for f in (torch.clone, wide))
    expected = torch.linalg.pinv(theirs[0], rtol=1e-3) @ theirs[1]
    for inputs in ((A, B), ours):
        X, squares, rank = fq.lstsq(*inputs)
        assert rank.tolist() == ranks
        assert_near(X, expected, tolerance)
        assert_near(fq.project(*inputs), wide(A) @ expected, tolerance)
        assert_near(squares, (B - wide(A) @ expected).abs().square().sum(-2), tolerance)
    gradients = torch.autograd.grad(X, ours, G), torch.autograd.grad(expected, theirs, wide(G))
    for found, exact in zip(*gradients, strict=True):
        assert_near(found, exact, 10 * tolerance)


@each_dtype()
@pytest.mark.parametrize("m, n, s", [(9, 6, 70), (6, 6, 1), (5, 11, 9)])
def test_every_rank_in_one_batch(dtype, m, n, s, each_team):
    ranks = [*range(min(m, n) + 1)]
    A = torch.stack([conditioned((), m, n, dtype, 4, rank) for rank in ranks])
    assert_solves(A, ranks, s, 200 * eps(dtype))


@each_dtype([torch.float32, torch.complex128])
@pytest.mark.parametrize("m, n, rank", [(260, 200, 130), (150, 400, 101)])
@pytest.mark.usefixtures("threads")
def test_pivoting_by_panels(dtype, m, n, rank):
    A = conditioned((1,), m, n, dtype, 4, rank)
    assert_solves(A, [rank], 2, 500 * eps(dtype))


@pytest.mark.parametrize("m, n", [(300, 200), (150, 260)])
def test_panels_choose_the_pivots_of_lapack(m, n):
    """Singular values over ten decades make norms go stale inside panels."""
    A = conditioned((), m, n, condition=1e10)
    R, order = scipy.linalg.qr(A.numpy(), mode="r", pivoting=True)
    found, k = fq.pivoted_qr(A, "r"), min(m, n)
    assert found.rank == k and found.perm[:k].tolist() == order[:k].tolist()
    assert_near(found.R.diagonal().abs() / abs(torch.tensor(R).diagonal()), torch.ones(k), 1e-4)


@each_dtype([torch.float32, torch.complex128])
@pytest.mark.parametrize("m, n", [(9, 6), (5, 8)])
@pytest.mark.parametrize("rtol", [None, 0.0, 1e-3])
def test_a_decomposition_does_not_depend_on_its_neighbours(dtype, m, n, rtol, each_team):
    heavy, spoiled = randn(2, m, n, dtype=dtype)
    heavy[-1] *= 1e4
    spoiled[1, 1] = torch.inf
    A = torch.stack([heavy, spoiled, randn(m, n, dtype=dtype), *deficient(m, n, dtype).values()])
    B = randn(len(A), m, 2, dtype=dtype)
    Q, T, Z, rank, _ = parts = Truncate.call(A, None, rtol, 0)
    solved = fq.lstsq(A, B, rtol=rtol)
    assert rank[1] == min(m, n) and solved.solution[1].isnan().all()
    for i in (0, *range(2, len(A))):
        alone = *Truncate.call(A[i], None, rtol, 0), *fq.lstsq(A[i], B[i], rtol=rtol)
        assert all(torch.equal(X[i], Y) for X, Y in zip((*parts, *solved), alone, strict=True))
        live = (torch.arange(min(m, n)) < rank[i].real).to(dtype).flatten().diag()
        for U in (Q[i], Z[i]):
            assert largest(U.mH @ U - live) < 20 * eps(dtype)
        assert largest(T[i].tril(-1)) == 0 and T[i].diagonal().real.all()
        error = largest(Q[i] @ T[i] @ Z[i].mH - A[i])
        assert error <= (100 * eps(dtype) + 3 * (rtol or 0)) * largest(A[i])


@each_dtype()
@pytest.mark.parametrize(
    "m, n, rank", [(1, 2, 1), (6, 7, 6), (3, 20, 3), (25, 40, 25), (16, 9, 8), (4, 7, 2), (6, 6, 3)]
)
def test_null_space_has_the_basis_and_gradient_of_the_general_route(
    dtype, m, n, rank, each_team, launched
):
    A = conditioned((5,), m, n, dtype, 3, rank) + 0.01 * randn(5, m, n, dtype=dtype)
    A[0] = torch.eye(m, n).roll(1, -1) * (torch.arange(m) < rank)[:, None]
    A, G = A.requires_grad_(), randn(5, n, n - rank, dtype=dtype)
    N, expected = fq.null_space(A, rank=rank), basis(A, rank)
    assert launched[0] == "null_space"
    assert_near(N, expected, 200 * eps(dtype))
    assert_near(*(torch.autograd.grad(X, A, G)[0] for X in (N, expected)), 1000 * eps(dtype))


@pytest.mark.parametrize("m, n", [(6, 4), (3, 5), (20, 30)])
def test_null_space_below_the_given_rank(m, n, path):
    A = torch.stack([conditioned((), m, n, rank=rank) for rank in (0, 1, 3)]).requires_grad_()
    N = fq.null_space(A, rank=3)
    assert_orthonormal(N.detach())
    assert largest(A @ N) < 1e-14 and torch.autograd.grad(N.sum(), A)[0].isfinite().all()

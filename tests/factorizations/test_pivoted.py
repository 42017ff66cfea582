import pytest
import scipy.linalg
import torch
from support import (
    DOUBLES,
    assert_near,
    assert_orthonormal,
    conditioned,
    double,
    each_dtype,
    eps,
    largest,
    randn,
)

import torch_fullqr as fq


def permuted(A, perm):
    return A.take_along_dim(perm.unsqueeze(-2), -1)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(6, 4), (5, 5), (3, 7), (120, 10), (90, 70), (50, 80)])
def test_factors_are_those_of_geqp3(dtype, m, n, path):
    A = randn(3, m, n, dtype=dtype)
    Q, R, perm, rank = fq.pivoted_qr(A, "complete")
    assert rank.tolist() == [min(m, n)] * 3
    for b in range(3):
        q, r, p = scipy.linalg.qr(A[b].cpu().numpy(), pivoting=True)
        assert perm[b].tolist() == p.tolist()
        assert_near(Q[b], q, 1e-11)
        assert_near(R[b], r, 1e-11)


@each_dtype()
@pytest.mark.each_instruction_set
def test_downdating_survives_cancellation(dtype, path):
    # The columns agree in their leading digits, so the norms lose them all at the first step.
    sizes = torch.logspace(-1, 0, 8) * 10 * eps(dtype) ** 0.5
    A = 1 + (randn(20, 12, 8, dtype=dtype) * sizes)[..., torch.randperm(8)]
    diagonal = fq.pivoted_qr(A, "r").R.diagonal(0, -2, -1).abs()
    assert (diagonal[:, 1:] <= 1.01 * diagonal[:, :-1]).all()


@each_dtype()
@pytest.mark.parametrize("m, n", [(9, 6), (6, 9), (100, 60)])
@pytest.mark.each_instruction_set
def test_rank_of_each_matrix_at_any_column_scale(dtype, m, n, path):
    ranks = [0, 1, 3, 5, min(m, n)]
    A = torch.stack([conditioned((), m, n, dtype, 30, rank) for rank in ranks])
    for scales in (1, 10 ** (24 * torch.rand(n) - 12)):
        Q, R, perm, rank = fq.pivoted_qr(A * scales)
        assert rank.tolist() == ranks
        assert_near(Q @ R, permuted(A * scales, perm), 30 * eps(dtype))


def test_rtol_is_relative_to_the_largest_pivot(path):
    A = torch.diag(double([1e-9, 1e3, 1e-3]))
    assert [int(fq.pivoted_qr(A, rtol=r).rank) for r in (None, 0, 1e-7, 1e-5, 1)] == [3, 3, 2, 1, 0]
    with pytest.raises(ValueError, match="`rtol` must be finite and not negative; got -1"):
        fq.pivoted_qr(A, rtol=-1)


SIZES = [(5, 3, 7), (5, 3, 4), (6, 2, 2), (3, 5, 3), (4, 4, 1)]


@each_dtype(DOUBLES)
@pytest.mark.parametrize("n, m, p", SIZES)
def test_gqr_and_grq(dtype, n, m, p):
    A, B = randn(2, n, m, dtype=dtype), randn(n, p, dtype=dtype)
    Q, R, V, S = fq.gqr(A, B)
    assert torch.equal(R, R.triu()) and torch.equal(S, S.triu(p - n))
    assert largest(Q @ R - A) + largest(Q @ S @ V.mH - B) < 1e-14
    P, R, U, S = fq.grq(A, B)
    assert torch.equal(S, S.triu()) and torch.equal(R, R.triu(m - n))
    assert largest(P @ R @ U.mH - A) + largest(P @ S - B) < 1e-14
    for unitary in (Q, V, P, U):
        assert unitary.shape[-1] == unitary.shape[-2]
        assert_orthonormal(unitary)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("n, m, p", SIZES)
@pytest.mark.parametrize("rank_b", [1, None])
def test_pivoted_gqr_reveals_both_ranks(dtype, n, m, p, rank_b):
    ranks = list(range(min(n, m) + 1))
    A = torch.stack([conditioned((), n, m, dtype, rank=rank) for rank in ranks])
    B = conditioned((len(ranks),), n, p, dtype, rank=rank_b)
    Q, R, V, S, perm, rank = fq.pivoted_gqr(A, B)
    assert rank.tolist() == ranks
    assert largest(Q @ R - permuted(A, perm)) + largest(Q @ S @ V.mH - B) < 1e-14
    assert_orthonormal(Q)
    assert_orthonormal(V)
    for b, q in enumerate(ranks):
        joint, start = torch.linalg.matrix_rank(torch.cat([A[b], B[b]], 1)), max(p - n + q, 0)
        assert torch.equal(R[b], R[b].triu()) and largest(R[b, q:]) == 0
        assert torch.equal(S[b, q:], S[b, q:].triu(start))
        assert largest(S[b, joint:]) < 1e-14
        assert (S[b, q:joint].diagonal(start).abs() > 1e-4).all()

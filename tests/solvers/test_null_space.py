import pytest
import torch
from support import (
    DOUBLES,
    assert_near,
    assert_orthonormal,
    check_derivatives,
    conditioned,
    double,
    each_dtype,
    eps,
    largest,
    randn,
)

import torch_fullqr as fq


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n, rank", [(2, 5, 2), (4, 6, 2), (7, 4, 3), (3, 3, 0), (5, 3, 3)])
def test_null_space(dtype, m, n, rank):
    A = conditioned((2,), m, n, dtype, rank=rank)
    N = fq.null_space(A)
    assert N.shape == (2, n, n - rank) and largest(A @ N) < 1e-14
    assert_orthonormal(N)
    assert torch.equal(N, fq.null_space(A, rank=rank))
    if 0 < rank < n:
        factors = [randn(m, rank, dtype=dtype), randn(rank, n, dtype=dtype)]
        check_derivatives(lambda U, V: fq.null_space(U @ V, rank=rank), factors)


@pytest.mark.parametrize("dtype, start", [(torch.float32, 1e6), (torch.float64, 1.7e18)])
def test_null_space_beside_much_larger_columns(dtype, start):
    t = start * (1 + torch.rand(20, dtype=dtype))
    N = fq.null_space(torch.stack([t**0, t, 2 * t], 1))
    assert_near(N.abs(), double([[0], [2], [1]]) / 5**0.5, 10 * eps(dtype))


@pytest.mark.parametrize("rows", [[[1, 1, 1]], [[0, 1, 0]], [[1, 1, 1, 1], [1, -1, 1, -1]]])
def test_null_space_is_smooth_at_structured_matrices(rows):
    check_derivatives(fq.null_space, [double(rows)])


def test_null_space_of_mixed_ranks():
    A = torch.stack([torch.diag(double(d)) for d in ([1, 1, 0], [1, 0, 0])])
    with pytest.raises(ValueError, match=r"ranks \[1, 2\].*`rank=`"):
        fq.null_space(A)
    assert largest(A @ fq.null_space(A, rank=2)) == 0
    with pytest.raises(ValueError, match="Pass `rank=`"):
        torch.vmap(fq.null_space)(A)
    with pytest.raises(ValueError, match="Pass `rank=`"):
        torch.jit.trace(fq.null_space, A[0])
    with pytest.raises(ValueError, match="`rank` must lie between 0 and 3"):
        fq.null_space(A, rank=4)
    A[1, 0, 0] = torch.nan
    N = fq.null_space(A)
    assert N[0].isfinite().all() and N[1].isnan().all()


def test_null_space_with_a_rank_below_the_noise():
    exact = conditioned((), 30, 5, rank=3)
    assert largest(exact @ fq.null_space(exact + 1e-6 * randn(30, 5), rank=3)) < 1e-5


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n, rank", [(20, 3, 2), (16, 9, 8), (4, 6, 2)])
def test_null_space_of_noisy_data_has_the_derivative_of_its_value(dtype, m, n, rank):
    A = randn(2, m, rank, dtype=dtype) @ randn(2, rank, n, dtype=dtype)
    check_derivatives(lambda A: fq.null_space(A, rank=rank), [A + 0.1 * torch.randn_like(A)])

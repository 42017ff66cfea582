import pytest
import scipy.linalg
import torch
from structured import margins
from support import (
    DOUBLES,
    assert_near,
    check_derivatives,
    conditioned,
    double,
    each_dtype,
    largest,
    randn,
)
from torch.linalg import LinAlgError, pinv

import torch_fullqr as fq


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n, p", [(8, 5, 2), (3, 5, 2), (4, 5, 5), (2, 6, 5), (120, 70, 50)])
def test_lse_is_gglse(dtype, m, n, p):
    A, b, B, d = (randn(*shape, dtype=dtype) for shape in [(m, n), (m,), (p, n), (p,)])
    arrays = [X.cpu().numpy() for X in (A, B, b, d)]
    expected = scipy.linalg.get_lapack_funcs("gglse", arrays)(*arrays)[3]
    x, residuals = fq.lse(A, b, B, d)
    assert_near(x, expected, 1e-11)
    assert_near(residuals, (A @ x - b).abs().square().sum(), 1e-11)


def test_lse_by_hand():
    x, _ = fq.lse(double([1, 2, 3]).diag(), double([0, 0, 0]), double([[1, 1, 1]]), double([1]))
    assert_near(x, double([36, 9, 4]) / 49, 1e-15)


def test_lse_does_not_depend_on_units():
    A, b, B, d = randn(8, 5), randn(8), randn(2, 5), randn(2)
    unknowns, rows = double([1e-5, 1, 1e5, 1, 1e3]), double([1e-30, 1e20])
    x, _ = fq.lse(1e-9 * A * unknowns, 1e-9 * b, rows[:, None] * B * unknowns, rows * d)
    assert_near(x * unknowns, fq.lse(A, b, B, d).solution, 1e-12)


def test_constraints_hold_to_rounding_when_a_is_ill_conditioned():
    A, B, d = conditioned((), 9, 6, condition=1e13), randn(2, 6), randn(2)
    x, _ = fq.lse(A, randn(9), B, d)
    assert largest(B @ x - d) < 1e-14 * largest(x)


def test_shared_constraints_with_targets_for_each_problem():
    A, b, B, d = randn(7, 6, 4), randn(7, 6), randn(2, 4), randn(7, 2)
    assert_near(fq.lse(A, b, B, d).solution[3], fq.lse(A[3], b[3], B, d[3]).solution, 1e-13)


def test_redundant_constraints():
    A, b, B, d, mix = randn(8, 5), randn(8), randn(2, 5), randn(2), randn(4, 2)
    assert_near(fq.lse(A, b, mix @ B, mix @ d).solution, fq.lse(A, b, B, d).solution, 1e-12)
    check_derivatives(lambda A, b, B, d, mix: fq.lse(A, b, mix @ B, mix @ d), [A, b, B, d, mix])


def good_inconsistent_and_not_unique():
    A, b, B, d = randn(3, 6, 4), randn(3, 6), randn(3, 2, 4), randn(3, 2)
    B[1, 1] = 2 * B[1, 0]
    A[2] = randn(6, 2) @ B[2]
    return A, b, B, d


@pytest.mark.parametrize("how", ["eager", "vmap", pytest.param("compiled", marks=pytest.mark.slow)])
def test_lse_says_which_condition_failed(how):
    torch.compiler.reset()
    wrap = {"eager": lambda f: f, "vmap": torch.vmap, "compiled": torch.compile(fullgraph=True)}[
        how
    ]
    inputs = good_inconsistent_and_not_unique()
    x, _, info = wrap(fq.lse_ex)(*inputs)
    assert info.tolist() == [0, 1, 2] and x.isfinite().all()
    assert_near(x[0], fq.lse(*[X[0] for X in inputs]).solution, 1e-13)
    with pytest.raises(LinAlgError, match=r"inconsistent \(1 of 2 problems, first at \(1,\)\)"):
        wrap(fq.lse)(*[X[:2] for X in inputs])
    with pytest.raises(LinAlgError, match="not unique"):
        wrap(fq.lse)(*[X[[0, 2]] for X in inputs])


@pytest.mark.parametrize("dtype, large", [(torch.float32, 1e4), (torch.float64, 1.7e12)])
def test_a_large_equation_does_not_hide_a_contradiction_of_others(dtype, large):
    I = torch.eye(2, dtype=dtype)
    B, d = I[[0, 1, 1]].expand(2, 3, 2), torch.tensor([[large, 1, 1], [large, 1, 1.5]], dtype=dtype)
    assert fq.lse_ex(I, 0 * I[0], B, d).info.tolist() == [0, 1]
    assert fq.glm_ex(B, 0 * B, d).info.tolist() == [0, 1]


def test_consistent_equations_of_very_different_sizes():
    B, x = margins(6, torch.float32), torch.randn(200, 36) * 10 ** (6 * torch.rand(200, 36))
    assert not fq.lse_ex(torch.eye(36), torch.zeros(36), B.expand(200, -1, -1), x @ B.T).info.any()


def test_wrong_sizes():
    with pytest.raises(
        ValueError, match=r"lse: `B` has 4 columns but `A` has 3.*A \(10, 3\) and B \(2, 4\)"
    ):
        fq.lse(randn(10, 3), randn(10), randn(2, 4), randn(2))
    with pytest.raises(ValueError, match="`b` and `d` must both be vectors"):
        fq.lse(randn(10, 3), randn(10), randn(2, 3), randn(2, 2))
    with pytest.raises(ValueError, match="glm: `B` has 4 rows but `A` has 5"):
        fq.glm(randn(5, 3), randn(4, 4), randn(5))


@each_dtype(DOUBLES)
@pytest.mark.parametrize(
    "rank_a, p, rank_b", [(3, 7, 7), (3, 4, 4), (3, 9, 5), (2, 7, 5), (2, 3, 2)]
)
def test_glm_solves_the_kkt_system(dtype, rank_a, p, rank_b):
    A, B = conditioned((), 7, 3, dtype, rank=rank_a), conditioned((), 7, p, dtype, rank=rank_b)
    b = A @ randn(3, dtype=dtype) + B @ randn(p, dtype=dtype)
    kkt = torch.cat([torch.cat([B @ B.mH, A], 1), torch.cat([A.mH, A.new_zeros(3, 3)], 1)])
    multipliers, expected = (pinv(kkt, rtol=1e-12) @ torch.cat([b, b.new_zeros(3)])).split([7, 3])
    x, u = fq.glm(A, B, b)
    assert_near(x, expected, 1e-9)
    assert_near(u, B.mH @ multipliers, 1e-9)


def test_glm_gradcheck_with_both_matrices_deficient():
    factors = [conditioned((), *shape) for shape in [(5, 2), (2, 3), (5, 4), (4, 5)]]
    check_derivatives(lambda U, V, W, Z, b: fq.glm(U @ V, W @ Z, b), [*factors, randn(5)])


def test_glm_with_noise_inside_the_range_of_a():
    A = randn(6, 2)
    B = torch.cat([A @ randn(2, 2), randn(6, 1)], 1)
    x, u = fq.glm(A, B, A @ double([1, 2]) + 3 * B[:, 2])
    assert_near(torch.cat([x, u]), [1, 2, 0, 0, 3], 1e-12)


def test_glm_says_when_the_model_is_inconsistent():
    A, B = randn(6, 2), randn(6, 2)
    b = torch.stack([A.sum(1) + B.sum(1), randn(6)]).unsqueeze(-1)
    assert fq.glm_ex(A, B, b).info.tolist() == [0, 1]
    with pytest.raises(LinAlgError, match=r"glm: the model is inconsistent \(1 of 2"):
        fq.glm(A, B, b)


def norm(X):
    return torch.linalg.matrix_norm(X, torch.inf)


def assert_estimates(estimates, exact):
    for estimate, value in zip(estimates, exact, strict=True):
        assert (estimate <= 1.0001 * value).all()
        assert (3 * estimate >= value).double().mean() >= 0.99


@each_dtype(DOUBLES)
@pytest.mark.parametrize("condition", [10, 1e5])
def test_condition_estimates(dtype, condition):
    A, B = conditioned((200,), 12, 8, dtype, condition), conditioned((200,), 3, 8, dtype, condition)
    N, I = torch.linalg.qr(B.mH, "complete").Q[..., 3:], torch.eye(8)
    K = N @ pinv(A @ N)
    L = (I - K @ A) @ pinv(B)
    assert_estimates(fq.lse_cond(A, B), [norm(A) * norm(K), norm(B) * norm(L)])
    assert_estimates(fq.glm_cond(B.mH, A.mH), [norm(B.mH) * norm(L.mH), norm(A.mH) * norm(K.mH)])


def test_condition_is_infinite_without_a_unique_solution():
    A, _, B, _ = good_inconsistent_and_not_unique()
    assert fq.lse_cond(A, B).kappa_a.isinf().tolist() == [False, False, True]

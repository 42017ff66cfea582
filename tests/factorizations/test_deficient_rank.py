"""Q and R have no derivative at deficient rank, but a loss of `R^H R` or of `Q R` has one."""

import warnings
from functools import partial
from itertools import pairwise

import pytest
import torch
from structured import deficient, product
from support import assert_near, double, each_dtype, eps, randn
from torch.func import jacfwd, jvp, vmap

import torch_fullqr as fq

SHAPES = [(7, 4), (5, 5), (4, 7)]
DTYPES = [torch.float32, torch.complex128]


def gradient(function, A, G=None):
    A = A.detach().requires_grad_()
    X = function(A)
    return torch.autograd.grad(X, A, torch.ones_like(X) if G is None else G)[0]


def gram(R):
    return R.mH @ R


def same(A):
    return A


def assert_same_derivatives(function, direct, A, forward=True):
    """For each matrix of the batch A, against the same function written without QR."""
    G, dA = torch.randn_like(direct(A)), torch.randn_like(A)
    pairs = [(gradient(function, A, G), gradient(direct, A, G))]
    if forward:
        pairs.append((jvp(function, (A,), (dA,))[1], jvp(direct, (A,), (dA,))[1]))
    for found, expected in pairs:
        for X, Y in zip(found, expected, strict=True):
            assert_near(X, Y, 2000 * eps(A.dtype))  # the columns kept have conditions to 100


def batch(m, n, dtype):
    return torch.stack([*deficient(m, n, dtype).values(), randn(m, n, dtype=dtype)])


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n", [*SHAPES, (40, 21)])
@pytest.mark.each_instruction_set
def test_qr(dtype, m, n, path):
    A, forward = batch(m, n, dtype), path in ("portable", "lanes")
    for mode in ("r", "reduced", "complete"):
        assert_same_derivatives(lambda A, mode=mode: gram(fq.qr(A, mode).R), gram, A, forward)
    assert_same_derivatives(lambda A: torch.matmul(*fq.full_qr(A)), same, A, forward)


def unpermuted(X, perm):
    return X.take_along_dim(perm.argsort(-1).unsqueeze(-2), -1)


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n", SHAPES)
def test_the_other_factorizations(dtype, m, n):
    def pivoted(A, mode):
        Q, R, perm, _ = fq.pivoted_qr(A, mode)
        return Q, unpermuted(R, perm)

    def mirrored(function):
        return lambda A, mode: [X.mT for X in function(A.mT, mode) if X.ndim > 1][::-1]

    def flipped(function):
        def factors(A, mode):
            return [X.flip(-2, -1) for X in function(A.flip(-2, -1), mode) if X.ndim > 1]

        return factors

    A = batch(m, n, dtype)
    for factors in [
        lambda A, mode: fq.qr(A, mode, positive=True),
        pivoted,
        mirrored(fq.lq),
        flipped(fq.ql),
        flipped(mirrored(fq.rq)),
    ]:
        assert_same_derivatives(lambda A, f=factors: gram(f(A, "r")[-1]), gram, A)
        assert_same_derivatives(lambda A, f=factors: torch.matmul(*f(A, "complete")), same, A)


@each_dtype(DTYPES)
def test_a_tall_reduced_q_and_the_packed_form(dtype, path):
    """They hold the answer as long as rounding leaves the pivots nonzero and in tiny rows."""
    names = ["rank 1", "rank 2", "tiny rows"]
    A = torch.stack([deficient(30, 6, dtype)[name] for name in names])
    for B in (A, product(64, 32, 4, dtype)[None]):
        assert_same_derivatives(lambda A: torch.matmul(*fq.qr(A)), same, B)
        assert_same_derivatives(packed, same, B)
    A = torch.stack([deficient(30, 6, dtype)[name] for name in [*names, "zero last column"]])
    assert_same_derivatives(lambda A: gram(fq.geqrf(A).a.triu()), gram, A)
    assert_same_derivatives(lambda A: gram(fq.compact_wy(A).R), gram, A)


@pytest.mark.parametrize("n", [3, 4, 6])
def test_sparse_integer_matrices(n, path):
    A = (torch.randint(-1, 2, (500, n, n)) * (torch.rand(500, n, n) < 0.6)).double()
    V = torch.randn_like(A)
    assert_near(gradient(lambda A: torch.matmul(*fq.qr(A)), A, V), V, 1e-12)
    assert_near(jvp(lambda A: torch.matmul(*fq.qr(A)), (A,), (V,))[1], V, 1e-12)


def test_under_vmap_where_the_pivots_cannot_be_read():
    def product_of_factors(A):
        return torch.matmul(*fq.full_qr(A))

    A = batch(7, 4, torch.float64)
    dA = torch.randn_like(A)
    assert_near(torch.vmap(lambda A, dA: jvp(product_of_factors, (A,), (dA,))[1])(A, dA), dA, 1e-12)


def test_small_cases(path):
    def product_of(mode):
        return lambda A: torch.matmul(*fq.qr(A, mode))

    A = double([[1, 3], [2, 6], [3, 9]]) / 10
    assert_near(gradient(product_of("reduced"), A), torch.ones(3, 2), 1e-14)
    A = double([[1, 0], [0, 0], [0, 0]])
    assert_near(gradient(product_of("complete"), A), torch.ones(3, 2), 1e-15)
    G = gradient(lambda A: gram(fq.qr(A, "r").R), double([[0, 1], [0, 2], [0, 3]]))
    assert_near(G[:, 0], [2, 4, 6], 1e-15)


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_a_tiny_pivot_at_full_rank_keeps_its_derivative(mode, path):
    A = torch.tensor([[1, 1], [0, 5e-7], [0, 5e-7]])
    G = gradient(lambda A: fq.qr(A, mode).Q[2, 1].abs(), A)
    assert_near(G / 707107, [[0, 0], [1, -1], [-1, 1]], 1e-5)

    def ours(A):
        return fq.qr(A, mode, positive=True).Q[:, :3]

    def torchs(A):
        Q, R = torch.linalg.qr(A)
        return Q * R.diagonal().sign()

    A, V = double([[1, 1, 1], [0, 1e-40, 0], [0, 1e-40, 0], [0, 0, 1]]), randn(4, 3)
    assert_near(gradient(ours, A, V), gradient(torchs, A, V), 1e-14)
    assert_near(jvp(ours, (A,), (V,))[1], jvp(torchs, (A,), (V,))[1], 1e-14)


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n", SHAPES)
def test_a_column_of_rounding_errors(dtype, m, n, path):
    A = randn(n, m, n, dtype=dtype) * torch.where(torch.eye(n) == 1, eps(dtype), 1)[:, None]
    assert_same_derivatives(lambda A: gram(fq.qr(A, "r").R), gram, A, forward=False)
    assert_same_derivatives(lambda A: torch.matmul(*fq.full_qr(A)), same, A, forward=False)


@each_dtype(DTYPES)
@pytest.mark.parametrize("m, n", SHAPES)
def test_a_tiny_row_of_r_above_large_ones(dtype, m, n, path):
    triangle = (randn(m, n, dtype=dtype) / n + torch.eye(m, n)).triu()
    triangle[1] *= eps(dtype) / 16
    A = torch.stack([triangle, torch.linalg.qr(randn(m, m, dtype=dtype)).Q @ triangle])
    assert_same_derivatives(lambda A: gram(fq.qr(A, "r").R), gram, A)
    assert_same_derivatives(lambda A: torch.matmul(*fq.full_qr(A)), same, A, forward=False)
    assert_same_derivatives(lambda A: torch.matmul(*fq.qr(A)), same, A[:1], forward=False)


def test_factorizations_in_a_chain(path):
    def sweep(A):
        Q1, R = fq.qr(A)
        Q2, R = fq.qr(R @ B)
        return Q1 @ (Q2 @ R)

    B = randn(6, 6)
    assert_same_derivatives(sweep, lambda A: A @ B, batch(6, 6, torch.float64), forward=False)


@pytest.mark.parametrize("count", [8, 64])
def test_mode_r_gives_the_r_that_its_derivative_uses(count):
    for m in (30, 100, 200, 300, 500, 700, 1000):
        A = deficient(m, 6, torch.float64)["multiple"].repeat(count, 1, 1)
        assert torch.equal(fq.qr(A, "r").R, fq.qr(A).R)


@each_dtype(DTYPES)
def test_any_other_gradient_is_finite_and_ignores_the_neighbours(dtype, path):
    def factors(A):
        Q, R = fq.full_qr(A)
        return torch.cat([Q, R], -1)

    A = batch(12, 9, dtype)
    G = torch.randn_like(factors(A))
    G[..., -1, -1] = torch.nan  # of an entry of R that is always zero
    found = gradient(factors, A, G)
    assert found.isfinite().all()
    alone = gradient(factors, A[-1].expand_as(A), G)
    assert_near(alone[-1], found[-1], 100 * eps(dtype) if path in ("portable", "lapack") else 0)


def reduced(A):
    return torch.matmul(*fq.qr(A))


def packed(A):
    a, tau = fq.geqrf(A)
    return fq.householder_product(a, tau) @ a[..., : A.shape[-1], :].triu()


@pytest.fixture
def on_the_cpu(seeded_on_device):
    """Elsewhere a warning would have to wait for the values."""
    with torch.device("cpu"):
        yield


def assert_right_or_warned(derivative, expected):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = derivative()
    if not any("may be far off" in str(warning.message) for warning in said):
        assert_near(found, expected, 2000 * eps(found.dtype))


@each_dtype(DTYPES)
@pytest.mark.parametrize("function", [reduced, packed])
@pytest.mark.usefixtures("on_the_cpu")
def test_a_derivative_through_a_tall_q_is_right_or_warns(function, dtype, path):
    X, Y = randn(4, 2, dtype=dtype), randn(5, 2, dtype=dtype)
    blocks = [torch.block_diag(X.repeat(1, 2), Y), torch.block_diag(X.mT, Y)]
    for A in (*deficient(9, 6, dtype).values(), *blocks):
        W = torch.randn_like(A)
        assert_right_or_warned(partial(gradient, function, A, W), W)
        assert_right_or_warned(lambda A=A, W=W: jvp(function, (A,), (W,))[1], W)


@pytest.mark.parametrize("function", [reduced, packed])
@pytest.mark.usefixtures("on_the_cpu")
def test_a_column_of_noise_warns_only_if_the_gradient_is_lost(function, path):
    A, W = randn(8, 4) * double([1, 1e-16, 1, 1]), randn(8, 4)
    with pytest.warns(RuntimeWarning, match="column 1"):
        gradient(function, A, W)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = gradient(lambda A: fq.qr(A).Q, A, W)  # which is truly huge
    assert_near(found, gradient(lambda A: torch.linalg.qr(A).Q, A, W), 1e-12)


@pytest.mark.parametrize("same_state", [False, True])
@pytest.mark.parametrize("qr", [fq.qr, fq.linalg.qr], ids=["qr", "linalg"])
@pytest.mark.usefixtures("on_the_cpu")
def test_a_sweep_over_a_sum_of_matrix_product_states(qr, same_state):
    def whole(cores, sweep):
        state, carried = torch.ones(1, 1).double(), torch.ones(1, 1).double()
        for core in cores:
            core = (carried @ core.flatten(1)).reshape(-1, core.shape[-1])
            core, carried = qr(core) if sweep else (core, torch.eye(core.shape[-1]).double())
            state = (state @ core.reshape(state.shape[-1], -1)).reshape(-1, core.shape[-1])
        return state @ carried

    for bonds in ([1, 2, 2, 2, 2, 1], [1, 1, 2, 3, 2, 1], [1, 2, 1, 1, 2, 1]):
        cores = []
        for left, right in pairwise(bonds):
            first = randn(3, left, right)
            second = first if same_state else randn(3, left, right)
            cores.append(torch.stack([*map(torch.block_diag, first, second)], 1))
        cores[0], cores[-1] = cores[0].sum(0, keepdim=True), cores[-1].sum(-1, keepdim=True)
        W = randn(3**5, 1)
        for i, core in enumerate(cores):

            def function(core, sweep, i=i, cores=cores):
                return whole([*cores[:i], core, *cores[i + 1 :]], sweep)

            found, expected = (partial(function, sweep=sweep) for sweep in (True, False))
            assert_right_or_warned(partial(gradient, found, core, W), gradient(expected, core, W))


@pytest.mark.usefixtures("on_the_cpu")
def test_the_warning_names_the_column_in_every_mode(path):
    A = double([[[1, 0], [0, 1], [0, 0]], [[1, 0], [0, 0], [0, 0]]])
    with pytest.warns(RuntimeWarning, match=r'column 1 of matrix \(1,\).*mode "complete".*noise'):
        gradient(reduced, A)
    with pytest.warns(RuntimeWarning, match="geqrf: column 1 depends"):
        gradient(lambda A: fq.geqrf(A).a, A[1])
    of_sum = torch.func.grad(lambda A: reduced(A).sum())
    for derivative in (vmap(of_sum), vmap(lambda A: jvp(reduced, (A,), (A,))), jacfwd(of_sum)):
        with pytest.warns(RuntimeWarning, match="column 1"):
            derivative(A)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_warning_where_the_derivative_is_right(path):
    A = batch(7, 4, torch.float64)
    assert_same_derivatives(lambda A: torch.matmul(*fq.full_qr(A)), same, A)
    assert_same_derivatives(lambda A: gram(fq.qr(A, "r").R), gram, A)
    assert_same_derivatives(lambda A: gram(fq.qr(A).R), gram, A, forward=False)
    assert_same_derivatives(reduced, same, batch(4, 7, torch.float64))
    assert_same_derivatives(reduced, same, A[-1])
    A = deficient(7, 4, torch.float64)["zero last column"]
    assert_same_derivatives(lambda A: gram(fq.geqrf(A).a.triu()), gram, A, forward=False)


@pytest.mark.slow
@pytest.mark.usefixtures("on_the_cpu")
def test_a_compiled_backward_pass_warns_only_if_q_is_used():
    A, options = batch(7, 4, torch.float64), {"fullgraph": True, "backend": "aot_eager"}
    with pytest.warns(RuntimeWarning, match="may be far off"):
        gradient(torch.compile(reduced, **options), A)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        gradient(torch.compile(lambda A: gram(fq.qr(A).R), **options), A)


def test_anomaly_detection_warns_of_second_derivatives(path):
    A = double([[1, 0], [0, 0], [0, 0]])
    with torch.autograd.set_detect_anomaly(True), pytest.warns(RuntimeWarning, match="second der"):
        torch.autograd.functional.hvp(lambda A: fq.qr(A, "r").R.square().sum(), A, A + 1)

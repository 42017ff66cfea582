import pytest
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
    wide,
)

import torch_fullqr as fq

SIZES = [(1, 1), (2, 1), (1, 3), (3, 2), (4, 4), (5, 9), (17, 8), (33, 33), (70, 31)]


def assert_factorization(A, Q, R, multiple=10):
    """Backward stable in each column, whatever its scale."""
    assert torch.equal(R, R.triu())
    assert not R.is_complex() or largest(R.diagonal(0, -2, -1).imag) == 0
    assert_orthonormal(Q, multiple)
    scale = wide(A).abs().amax(-2, keepdim=True).clamp(min=torch.finfo(A.dtype).tiny)
    error = wide(Q) @ (wide(R) / scale) - wide(A) / scale
    assert largest(error) <= multiple * eps(A.dtype) * A.shape[-2] ** 0.5


@each_dtype()
@pytest.mark.each_instruction_set
def test_values_are_lapacks(dtype, path):
    for m, n in SIZES:
        A = conditioned((3,), m, n, dtype)
        for mode in ("reduced", "complete", "r"):
            for ours, lapack in zip(fq.qr(A, mode), torch.linalg.qr(wide(A), mode), strict=True):
                assert_near(ours, lapack, 300 * eps(dtype))
        for ours, lapack in zip(fq.geqrf(A), torch.geqrf(wide(A)), strict=True):
            assert_near(ours, lapack, 300 * eps(dtype))


@each_dtype()
@pytest.mark.parametrize("m, n", [(300, 130), (150, 150), (70, 260), (5000, 9)])
@pytest.mark.each_instruction_set
@pytest.mark.usefixtures("threads")
def test_blocked_sizes(dtype, m, n, path):
    A = randn(m, n, dtype=dtype)
    # Our kernels add long sums in runs. A vendor's library may add all m terms in sequence, which
    # errs by about sqrt(m) eps (Higham and Mary 2019).
    multiple = 20 + (m**0.5 if path in ("portable", "lapack") else 0)
    assert_factorization(A, *fq.qr(A, "complete" if m < 1000 else "reduced"), multiple)


def layouts(A):
    """By rows and by columns, each without gaps and with them."""
    for X, back in ((A, lambda X: X), (A.mT, lambda X: X.mT)):
        yield back(X.contiguous())
        yield back(torch.nn.functional.pad(X, (1, 0), value=torch.nan)[..., 1:])


@each_dtype()
@pytest.mark.parametrize("long", [31, 80, 4203])
@pytest.mark.usefixtures("each_team", "threads")
def test_one_short_side(dtype, long):
    for short in range(1, 10):
        tall = conditioned((), long, short, dtype)
        tall[:short] += 2 * torch.eye(short)  # keeps the pivots away from a change of sign
        for A in (tall, tall.mT):
            packed, tau = torch.geqrf(wide(A))
            expected = *torch.linalg.qr(wide(A)), packed, tau
            for X in layouts(A):
                for ours, lapack in zip((*fq.qr(X), *fq.geqrf(X)), expected, strict=True):
                    assert_near(ours, lapack, 50 * eps(dtype))
                assert torch.equal(fq.qr(X, "r").R, fq.qr(X).R)
            for X in layouts(packed[:, :short].to(dtype)):
                assert_near(fq.householder_product(X, tau.to(dtype)), expected[0], 50 * eps(dtype))


@each_dtype()
@pytest.mark.usefixtures("each_team")
def test_the_range_of_a_very_wide_matrix(dtype):
    limits = torch.finfo(dtype)
    for m in (1, 3, 12):
        A = randn(m, 100, dtype=dtype)
        scales = torch.tensor([limits.max / 64, limits.tiny * 2**30], dtype=A.real.dtype).repeat(50)
        assert_factorization(A * scales, *fq.qr(A * scales))
        for value in (torch.nan, torch.inf):
            A[0, -1] = value
            (Q, R), (packed, tau) = fq.qr(A), fq.geqrf(A)
            upper = torch.ones(m, 100, dtype=torch.bool).triu()
            assert all(X.isnan().all() for X in (Q, R[upper], packed[upper], tau))


@pytest.mark.parametrize("batch", [1, 2, 3, 7, 8, 9, 15, 16, 17, 33, 1001])
@pytest.mark.each_instruction_set
def test_partial_lanes(batch, path):
    for dtype in (torch.float32, torch.complex128):
        A = randn(batch, 4, 3, dtype=dtype)
        assert_factorization(A, *fq.full_qr(A))


def hard_matrices(m, n, dtype):
    info, A = torch.finfo(dtype), randn(m, n, dtype=dtype)
    digits = -torch.tensor(info.eps).log10().item()
    rows, columns = (torch.logspace(0, -2 * digits, size).to(dtype) for size in (m, n))
    eye = torch.eye(m, n, dtype=dtype)
    return [
        A * columns,
        A * columns.flip(0),
        A * rows[:, None],
        A * rows.flip(0)[:, None],
        conditioned((), m, n, dtype, condition=1 / info.eps),
        conditioned((), m, n, dtype, rank=1),
        A * (info.max / (16 * m)),
        A * (info.tiny * 1024),
        A * info.max**0.5,
        A * info.tiny**0.5,
        torch.cat([A[:, :1] * (info.max / (16 * m)), A[:, 1:] * (info.tiny * 1024)], 1),
        1 / (torch.arange(m)[:, None] + torch.arange(n) + 1).to(dtype),
        *(A.triu(), A.tril(), eye, -eye, eye.flip(0), eye + info.eps * A, 0 * A),
    ]


@each_dtype()
@pytest.mark.parametrize("m, n", [(3, 2), (6, 6), (4, 7), (40, 20)])
@pytest.mark.each_instruction_set
def test_hard_matrices(dtype, m, n, path):
    A = torch.stack(hard_matrices(m, n, dtype))
    assert_factorization(A, *fq.full_qr(A))
    # Here the rounding errors all have one sign, so that they grow with the size, in LAPACK too.
    ones = torch.ones(m, n, dtype=dtype)
    assert_factorization(ones, *fq.full_qr(ones), multiple=m + n)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_single_precision_at_extreme_scales(scale, path):
    A = scale * torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    assert_factorization(A, *fq.qr(A), multiple=4)


def test_subnormal_matrix_has_an_orthogonal_q(path):
    assert_orthonormal(fq.full_qr(1e-42 * torch.randn(5, 3)).Q, 1e5 if path == "lapack" else 10)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(4, 2), (3, 3), (2, 4)])
def test_no_reflector_is_skipped(dtype, m, n, path):
    A = torch.eye(m, n, dtype=dtype) + randn(m, n, dtype=dtype).triu(1)
    nearby = A + 1e-9 * randn(m, n, dtype=dtype)
    ours, limits = (
        (*fq.full_qr(A), *fq.geqrf(A)),
        (*torch.linalg.qr(nearby, "complete"), *torch.geqrf(nearby)),
    )
    for X, limit in zip(ours, limits, strict=True):
        assert_near(X, limit, 1e-7)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(6, 3), (4, 4), (3, 5)])
def test_compact_wy_is_the_same_q(dtype, m, n, path):
    A = randn(2, m, n, dtype=dtype)
    (Y, T, R), (Q, full_R) = fq.compact_wy(A), torch.linalg.qr(A, "complete")
    assert torch.equal(Y, Y.tril()) and torch.equal(T, T.triu())
    assert (Y.diagonal(0, -2, -1) == 1).all()
    assert_near(torch.eye(m) - Y @ T @ Y.mH, Q, 1e-13)
    assert_near(R, full_R[..., : min(m, n), :], 1e-13)


@each_dtype(DOUBLES)
def test_positive_flips_only_the_leading_columns(dtype):
    A = randn(8, 6, 3, dtype=dtype)
    (Q, R), plain = fq.full_qr(A, positive=True), fq.full_qr(A)
    assert_factorization(A, Q, R)
    assert (R.diagonal(0, -2, -1).real > 0).all()
    assert torch.equal(Q[..., 3:], plain.Q[..., 3:])
    assert torch.equal(fq.qr(A, "r", positive=True).R, R[..., :3, :])


def test_bfloat16_identity(device):
    A = torch.eye(3, dtype=torch.bfloat16)
    with torch.autocast(device.type, torch.bfloat16):
        Q, R = fq.qr(A)
    assert Q.dtype == R.dtype == torch.bfloat16
    assert torch.equal(Q @ R, A)


@pytest.mark.each_instruction_set
def test_non_finite_matrix_is_nan_throughout(path):
    Q, R = fq.qr(double([[1, 2], [3, 4], [5, torch.inf]]))
    assert Q.isnan().all() and R[0].isnan().all()


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(6, 3), (4, 4), (3, 5)])
@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_lq_rq_ql(dtype, m, n, mode):
    A = randn(2, m, n, dtype=dtype)
    for name, keep in [("lq", torch.tril), ("rq", torch.triu), ("ql", torch.tril)]:
        first, second = getattr(fq, name)(A, mode, positive=True)
        Q, X = (first, second) if name == "ql" else (second.mH, first)
        offset = 0 if name == "lq" else X.shape[-1] - X.shape[-2]
        assert Q.shape[-1] == (Q.shape[-2] if mode == "complete" else min(m, n))
        assert_near(first @ second, A, 1e-14)
        assert_orthonormal(Q)
        assert torch.equal(X, keep(X, offset)) and (X.diagonal(offset, -2, -1).real > 0).all()
        alone = getattr(fq, name)(A, "r", positive=True)
        assert alone.Q.shape == (0,)
        assert mode == "complete" or torch.equal(alone[name == "ql"], X)


def test_rq_is_scipys():
    linalg = pytest.importorskip("scipy.linalg")
    for shape in [(3, 5), (5, 3)]:
        A = randn(*shape)
        for ours, scipys in zip(fq.rq(A, "complete"), linalg.rq(A.cpu().numpy()), strict=True):
            assert_near(ours, scipys.copy(), 1e-13)


def test_rq_of_the_exchange_matrix():
    R, _ = fq.rq(double([[0, 0, 1], [0, 1, 0], [1, 0, 0]]), positive=True)
    assert_near(R, torch.eye(3), 1e-15)


def test_bad_options():
    with pytest.raises(
        ValueError, match="qr: `mode` must be one of 'reduced', 'complete', 'r'; got 'full'"
    ):
        fq.qr(torch.eye(2), "full")
    with pytest.raises(TypeError, match="`positive` must be True or False; got 'yes'"):
        fq.full_qr(torch.eye(2), positive="yes")


def test_complex_columns_whose_squares_overflow(path):
    A, scale = torch.ones(21, 2, dtype=torch.complex64) / 5, 2.0**64
    A[0, 0], A[1, 1] = 0.4 + 0.2j, 0.2j
    Q, R = fq.qr(scale * A)
    assert_near(Q @ (R / scale), A, 1e-6)

"""Published results (Papanicolopulos 2024), and the points where other libraries fail."""

import pytest
import torch
from support import DOUBLES, assert_near, check_derivatives, conditioned, double, each_dtype, randn
from torch.func import jacrev, jvp

import torch_fullqr as fq


def test_appendix_a(path):
    # The appendix takes r11 > 0, which is LAPACK's sign for a11 < 0.
    a11, a21, d11, d21 = -0.8, 1.5, 0.3, -0.7
    A, dA, r = double([[a11], [a21]]), double([[d11], [d21]]), 1.7
    (Q, R), (dQ, dR) = jvp(fq.full_qr, (A,), (dA,))
    c, dr = (a11 * d21 - a21 * d11) / r**3, (a11 * d11 + a21 * d21) / r
    assert_near(Q, double([[a11, a21], [a21, -a11]]) / r, 1e-15)
    assert_near(R, double([[r], [0]]), 1e-15)
    assert_near(dQ, c * double([[-a21, a11], [a11, a21]]), 1e-15)
    assert_near(dR, double([[dr], [0]]), 1e-15)
    assert_near((jacrev(lambda A: fq.full_qr(A).Q)(A) * dA).sum((-2, -1)), dQ, 1e-15)

    (Y, T, _), (dY, dT, _) = jvp(fq.compact_wy, (A,), (dA,))
    dy21 = d21 / (a11 - r) - a21 * (d11 - dr) / (a11 - r) ** 2
    assert_near(torch.cat([Y, T]), double([[1], [a21 / (a11 - r)], [1 - a11 / r]]), 1e-15)
    assert_near(torch.cat([dY, dT]), double([[0], [dy21], [a21 * c]]), 1e-15)


def test_equation_34_and_that_omega_pp_is_not_zero(path):
    n, A, dA = 3, randn(7, 3), randn(7, 3)
    Q, dQ = jvp(lambda A: fq.full_qr(A).Q, (A,), (dA,))
    up, down = (torch.linalg.qr(A + h * dA, "complete").Q for h in (1e-6, -1e-6))
    assert_near(dQ, (up - down) / 2e-6, 1e-8)
    Omega = Q.T @ dQ
    nn, pn, pp = Omega[:n, :n], Omega[n:, :n], Omega[n:, n:]
    Z = Q[n:, :n] @ torch.linalg.inv(Q[:n, :n] - torch.eye(n))
    assert_near(pp, pn @ Z.T - Z @ pn.T - Z @ nn @ Z.T, 1e-13)
    assert pp.norm() > 0.1


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(4, 2), (2, 2), (2, 3)])
@pytest.mark.parametrize("function", [fq.full_qr, fq.geqrf, fq.compact_wy])
def test_identity(dtype, m, n, function, path):
    check_derivatives(function, [torch.eye(m, n, dtype=dtype)], second=path == "portable")


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n", [(6, 4), (5, 5), (330, 130), (270, 290)])
@pytest.mark.each_instruction_set
def test_reduced_gradient_is_torchs(dtype, m, n, path):
    A = conditioned((), m, n, dtype).requires_grad_()
    cotangents = [torch.randn_like(X) for X in fq.qr(A)]
    (ours,) = torch.autograd.grad(fq.qr(A), A, cotangents)
    # Threaded MKL gives the last row of a complex R another phase than LAPACK does.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    (theirs,) = torch.autograd.grad(torch.linalg.qr(A), A, cotangents)
    torch.set_num_threads(threads)
    assert_near(ours, theirs, 1e-10)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("function", [fq.full_qr, fq.geqrf])
@pytest.mark.each_instruction_set
@pytest.mark.usefixtures("threads")
def test_blocked_sizes(dtype, function, path):
    A, dA = conditioned((), 150, 70, dtype).requires_grad_(), randn(150, 70, dtype=dtype)
    cotangents = [torch.randn_like(X) for X in function(A)]
    (G,) = torch.autograd.grad(function(A), A, cotangents)
    up, down = (function(A.detach() + h * dA) for h in (1e-8, -1e-8))
    change = sum(
        (C.conj() * (X - Y)).real.sum() for C, X, Y in zip(cotangents, up, down, strict=True)
    )
    assert_near((G.conj() * dA).real.sum(), change / 2e-8, 1e-6)


@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
@pytest.mark.parametrize(
    "rows",
    [
        [[1, 2], [3, 4], [5, 6]],
        [[0, 1], [0, 2]],
        [[0, 0], [0, 0], [0, 0]],
        [[1, 2, 0], [2, 4, 1], [3, 6, 0], [1, 2, 5]],
        [[0, 1, 3], [0, 2, 1]],
    ],
)
def test_squared_r_has_the_gradient_2a_at_any_rank(rows, mode, path):
    A = double(rows).requires_grad_()
    (G,) = torch.autograd.grad(fq.qr(A, mode).R.square().sum(), A)
    assert_near(G, 2 * A, 1e-13)


def test_gradient_of_q_is_finite_at_a_zero_pivot(path):
    A = double([[1, 0], [2, 0], [3, 0]]).requires_grad_()
    (G,) = torch.autograd.grad(fq.full_qr(A).Q.sin().sum(), A)
    assert G.isfinite().all() and (G[:, 1] == 0).all()


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_gradient_follows_the_scale_of_each_column(scale, path):
    scales, A = torch.tensor([1, scale, 1 / scale]), conditioned((), 5, 3, torch.float32)
    gradient = torch.func.grad(lambda A: fq.full_qr(A).Q.sin().sum())
    assert_near(gradient(A * scales) * scales, gradient(A), 1e-5)

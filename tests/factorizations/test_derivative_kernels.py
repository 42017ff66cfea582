"""The kernels of forward and second derivatives, at sizes that fill tiles, against differences."""

import pytest
import torch
from support import assert_near, conditioned, each_dtype, eps, randn, wide
from torch.func import grad, jacfwd, jvp

import torch_fullqr as fq
from torch_fullqr._backends import select

SHAPES = [(2, 1), (6, 3), (41, 18), (19, 19), (9, 22)]


def reflected(A, **options):
    return fq.ormqr(A / 4, A[..., 0, : min(A.shape[-2:])] / 4, A.sin(), **options)


FUNCTIONS = {
    "full_qr": fq.full_qr,
    "qr": fq.qr,
    "r": lambda A: fq.qr(A, "r")[1:],
    "geqrf": fq.geqrf,
    "householder_product": lambda A: [fq.householder_product(A / 4, A[..., 0, :1], complete=True)],
    "ormqr": lambda A: [reflected(A), reflected(A, transpose=True)],
    "lstsq": lambda A: fq.lstsq(A, A.cos())[:2],
}


def flat(name):
    return lambda A: torch.cat([X.flatten(1) for X in FUNCTIONS[name](A)], 1)


def loss_of(name):
    return lambda A: (flat(name)(A) + 1).sin().real.sum()


def difference(f, A, D):
    A, D, h = wide(A), wide(D), 1e-4
    with select.force("portable"):
        return (8 * (f(A + h * D) - f(A - h * D)) - f(A + 2 * h * D) + f(A - 2 * h * D)) / (12 * h)


def sample(batch, m, n, dtype):
    """No pivot is near a change of sign."""
    A = conditioned((batch,), m, n, dtype) / 8 + torch.eye(m, n)
    return A, randn(batch, m, n, dtype=dtype) / max(m, n)


def reverse_twice(loss, A, D):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(torch.autograd.grad(loss(A), A, create_graph=True), A, D)[0]


@each_dtype([torch.float32, torch.complex128])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_tangents_and_hessian_products(name, dtype, each_team):
    tolerance, loss = max(300 * eps(dtype), 1e-9), loss_of(name)
    for m, n in SHAPES:
        A, D = sample(3, m, n, dtype)
        assert_near(jvp(flat(name), (A,), (D,))[1], difference(flat(name), A, D), tolerance)
        expected = difference(grad(loss), A, D)
        assert_near(reverse_twice(loss, A, D), expected, tolerance)
        assert_near(jvp(grad(loss), (A,), (D,))[1], expected, tolerance)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_large_batch_runs_its_rules_on_kernels(name, launched, each_team):
    (A, D), loss = sample(130, 5, 3, torch.complex128), loss_of(name)

    def second(A):
        return jvp(grad(loss), (A,), (D,))[1]

    assert_near(reverse_twice(loss, A, D), difference(grad(loss), A, D), 1e-9)
    assert_near(jvp(second, (A,), (D,))[1], difference(second, A, D), 1e-9)
    assert "matmul" in launched


def test_tangents_share_one_factorization(launched, each_team):
    A = sample(1, 6, 3, torch.float64)[0][0]
    jacfwd(lambda A: (*fq.full_qr(A), fq.pinv(A)))(A)
    of_pinv = ["least_squares", *["augmented_pushforward"] * 2]
    assert launched == ["qr", "weak_pivots", "qr_pushforward", *of_pinv]


def test_only_matrices_with_a_weak_pivot_leave_the_kernels(launched, each_team):
    def loss(A):
        R = fq.full_qr(A).R
        return (R.mH @ R).sin().sum()

    A, D = randn(2, 2, 3, 5, 4)
    A[1, 0, :, 1] = 0
    expected = jvp(grad(lambda A: (A.mH @ A).sin().sum()), (A,), (D,))[1]
    assert_near(reverse_twice(loss, A, D), expected, 1e-11)
    assert_near(jvp(grad(loss), (A,), (D,))[1], expected, 1e-11)
    assert launched.count("qr_curvature") == 2


@each_dtype([torch.float32, torch.float64])
def test_a_tiny_matrix_has_the_same_bits_in_any_batch(dtype, each_team):
    def results(A):
        Q, R = fq.full_qr(A.requires_grad_())
        return Q, R, *torch.autograd.grad((Q, R), A, (Q.detach() + 1, R.detach()))

    A = randn(75, 4, 3, dtype=dtype)
    A[40, :, 1] = 0
    for whole, *parts in zip(results(A.clone()), *map(results, A.clone().split(2)), strict=True):
        assert torch.equal(whole, torch.cat(parts))


def test_a_cotangent_that_is_read_in_blocks():
    A, D = sample(1, 1100, 3, torch.float64)
    G = randn(1, 1100, 1100)
    found = grad(lambda A: (fq.full_qr(A).Q * G).sum())(A)
    assert_near((found * D).sum(), difference(lambda A: (fq.full_qr(A).Q * G).sum(), A, D), 1e-9)

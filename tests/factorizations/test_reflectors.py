import itertools

import pytest
import torch
from support import DOUBLES, assert_near, check_derivatives, double, each_dtype, randn

import torch_fullqr as fq

SIDES = list(itertools.product([True, False], repeat=2))


@each_dtype(DOUBLES)
@pytest.mark.parametrize("m, n, k", [(5, 3, 3), (6, 4, 2), (4, 4, 4), (3, 2, 0), (40, 25, 19)])
@pytest.mark.each_instruction_set
def test_values_are_torchs_for_any_tau(dtype, m, n, k, path):
    a, tau = randn(3, m, n, dtype=dtype) / m**0.5, randn(3, k, dtype=dtype)
    tau[0, ::2] = 0
    assert_near(fq.householder_product(a, tau), torch.linalg.householder_product(a, tau), 1e-12)
    square = torch.nn.functional.pad(a, (0, m - n))
    Q = torch.linalg.householder_product(square, tau)
    assert_near(fq.householder_product(a, tau, complete=True), Q, 1e-12)
    for left, transpose in SIDES:
        C, M = randn(3, *((m, 2) if left else (2, m)), dtype=dtype), Q.mH if transpose else Q
        assert_near(fq.ormqr(a, tau, C, left, transpose), M @ C if left else C @ M, 1e-12)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("left, transpose", SIDES)
def test_many_reflectors_go_block_by_block(dtype, left, transpose):
    a, tau = torch.geqrf(randn(220, 150, dtype=dtype))
    inputs = [
        X.requires_grad_() for X in (a, tau, randn(*((220, 3) if left else (3, 220)), dtype=dtype))
    ]
    ours, theirs = (ormqr(*inputs, left, transpose) for ormqr in (fq.ormqr, torch.ormqr))
    assert_near(ours, theirs, 1e-13)
    G = torch.randn_like(ours)
    gradients = [torch.autograd.grad(X, inputs, G) for X in (ours, theirs)]
    for found, expected in zip(*gradients, strict=True):
        assert_near(found, expected, 1e-10)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("left, transpose", SIDES)
def test_broadcasting_and_apply_wy(dtype, left, transpose):
    A, C = randn(4, 1, 5, 3, dtype=dtype), randn(3, *((5, 2) if left else (2, 5)), dtype=dtype)
    Q = torch.linalg.qr(A, "complete").Q
    M = Q.mH if transpose else Q
    expected = M @ C if left else C @ M
    assert_near(fq.ormqr(*fq.geqrf(A), C, left, transpose), expected, 1e-14)
    assert_near(fq.apply_wy(*fq.compact_wy(A)[:2], C, left, transpose), expected, 1e-14)


def test_wide_input_gives_the_square_q():
    A = randn(3, 5)
    assert_near(fq.householder_product(*fq.geqrf(A)), torch.linalg.qr(A).Q, 1e-14)


@pytest.mark.parametrize("tau", [[1, 1], [0, 0], [0, 1.5], [0.7]])
def test_gradients_at_singular_and_skipped_reflectors(tau, path):
    a, second = torch.zeros(3, 2, dtype=torch.float64), path == "portable"
    check_derivatives(fq.householder_product, [a, double(tau)], second)
    check_derivatives(fq.ormqr, [a, double(tau), randn(3, 2)], second)


@each_dtype(DOUBLES)
def test_ormqr_of_geqrf_is_differentiable_in_the_matrix(dtype, path):
    B = randn(4, 2, dtype=dtype)
    for A in (randn(4, 3, dtype=dtype), torch.eye(4, 3, dtype=dtype), torch.eye(4, dtype=dtype)):
        check_derivatives(lambda A: fq.ormqr(*fq.geqrf(A), B), [A], second=path == "portable")


def test_wrong_sizes():
    with pytest.raises(ValueError, match="`tau` has 5 entries, but `a` holds at most 0"):
        fq.householder_product(torch.zeros(5, 0), torch.zeros(5))
    with pytest.raises(
        ValueError, match=r"as many columns as `a` has rows; got a \(5, 2\) and C \(5, 3\)"
    ):
        fq.ormqr(torch.zeros(5, 2), torch.zeros(2), torch.zeros(5, 3), left=False)
    with pytest.raises(ValueError, match="`T` must be square"):
        fq.apply_wy(torch.zeros(5, 2), torch.zeros(3, 3), torch.zeros(5, 3))

"""Ordinary input of every kind, drawn by Hypothesis from a fixed seed."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from operators import OPERATORS, with_gradients
from support import DTYPES, assert_near, assert_orthonormal, conditioned, eps, randn, wide

import torch_fullqr as fq
from torch_fullqr._backends.select import force

sizes = st.integers(0, 6) | st.integers(7, 40)
batches = st.lists(st.integers(0, 3), max_size=2).map(tuple) | st.tuples(st.integers(4, 20))
dtypes, seeds = st.sampled_from(DTYPES), st.integers(0, 2**16)


def scrambled(X, seed):
    """The same values, with the axes in any order in memory and gaps between the entries."""
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(X.ndim, generator=generator, device="cpu").tolist()
    steps = torch.randint(1, 3, (X.ndim,), generator=generator, device="cpu").tolist()
    storage = X.new_full([X.shape[axis] * steps[axis] for axis in order], torch.nan)
    view = storage.permute([order.index(axis) for axis in range(X.ndim)])
    return view[tuple(slice(None, None, step) for step in steps)].copy_(X)


@settings(max_examples=4 * settings.default.max_examples)
@given(st.sampled_from(OPERATORS), batches, sizes, sizes, dtypes, seeds)
@pytest.mark.each_instruction_set
def test_any_shape_and_strides_match_the_portable_path(path, op, batch, m, n, dtype, seed):
    torch.manual_seed(seed)
    inputs = op.sample((m, n), dtype, batch)
    found = with_gradients(op, [scrambled(X, seed) for X in inputs])
    with force("portable"):
        expected = with_gradients(op, inputs)
    for X, Y in zip(found, expected, strict=True):
        assert X.dtype == Y.dtype
        assert_near(X, Y, eps(dtype) ** 0.5 * 30 if op.differentiable else 0.7)


@settings(max_examples=4 * settings.default.max_examples)
@given(st.sampled_from(OPERATORS), st.integers(1, 9), st.integers(1, 9), dtypes, seeds, st.data())
def test_a_strange_matrix_leaves_its_neighbours_alone(path, op, m, n, dtype, seed, data):
    torch.manual_seed(seed)
    inputs, info = op.sample((m, n), dtype, (3,)), torch.finfo(dtype)
    expected = with_gradients(op, inputs)
    X = data.draw(st.sampled_from(inputs))
    value = data.draw(
        st.sampled_from([torch.nan, torch.inf, -torch.inf, 0, info.max, info.tiny / 8])
    )
    X[1] = torch.where(torch.rand(X[1].shape) < data.draw(st.sampled_from([0.2, 1])), value, X[1])
    try:
        found = with_gradients(op, inputs)
    except torch.linalg.LinAlgError:
        assert op.name in ("lse", "glm")
        return
    for X, Y in zip(found, expected, strict=True):
        assert_near(X[::2], Y[::2], 100 * eps(dtype))


@given(sizes, sizes, dtypes, seeds, st.floats(0, 1), st.floats(-0.8, 0.8))
@pytest.mark.each_instruction_set
def test_any_rank_and_scale(path, m, n, dtype, seed, share, exponent):
    torch.manual_seed(seed)
    rank, scale = round(share * min(m, n)), torch.finfo(dtype).max ** exponent
    A, B = conditioned((2,), m, n, dtype, 10, rank), randn(2, m, 1, dtype=dtype)
    tolerance, inverse = 500 * eps(dtype), torch.linalg.pinv(wide(A), rtol=1e-3)

    Q, R, perm, found = fq.pivoted_qr(scale * A, "complete")
    assert found.tolist() == [rank] * 2
    assert_orthonormal(Q, 20)
    assert_near(Q @ (R / scale), A.take_along_dim(perm.unsqueeze(-2), -1), tolerance)
    assert_near(fq.pinv(scale * A) * scale, inverse, tolerance)
    assert_near(fq.lstsq(scale * A, B).solution * scale, inverse @ wide(B), tolerance)
    N = wide(fq.null_space(scale * A))
    assert_near(N @ N.mH, torch.eye(n) - inverse @ wide(A), tolerance)
    columns = torch.finfo(dtype).max ** (exponent * (torch.rand(n) - 0.5).to(A.real.dtype))
    assert_near(fq.project(A * columns, B), wide(A) @ inverse @ wide(B), tolerance)

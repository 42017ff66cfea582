from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch
from operators import (
    MIXED,
    OPERATORS,
    SHAPES,
    each_of,
    each_operator,
    each_regular,
    each_shape,
    with_gradients,
)
from support import assert_near, each_dtype, eps, randn, wide
from torch.testing import assert_close

import torch_fullqr as fq
from torch_fullqr._backends.select import force


def test_the_table_has_every_operator():
    others = {"backend_info", "orthogonal", "fit", "bases", "linalg"}
    functions = {name for name in fq.__all__ if name.islower()} - others
    assert functions == {op.name.split("-")[0] for op in OPERATORS}


@cache
def portable_results(op, dtype):
    # Odd sizes leave partial lanes, vectors and tiles.
    sizes = [((19,), (7, 5)), ((2, 3), (3, 6)), ((), (21, 18))]
    samples = [op.sample(shape, dtype, batch) for batch, shape in sizes]
    with force("portable"):
        return [(inputs, with_gradients(op, [wide(X) for X in inputs])) for inputs in samples]


@each_regular
@each_dtype()
@pytest.mark.each_instruction_set
def test_every_path_matches_the_portable_one_in_double(op, dtype, path):
    for inputs, expected in portable_results(op, dtype):
        for X, Y in zip(with_gradients(op, inputs), expected, strict=True):
            assert X.dtype in (dtype, dtype.to_real(), torch.int64)
            # Single precision may choose another start for a norm estimate, of the same quality.
            assert_near(X, Y, 5000 * eps(dtype) if op.differentiable else 0.5)


@each_of(MIXED)
@each_dtype([torch.float32, torch.complex128])
def test_every_team_matches_the_portable_path_at_mixed_ranks(op, dtype, each_team):
    for inputs, expected in portable_results(op, dtype):
        for X, Y in zip(with_gradients(op, inputs), expected, strict=True):
            assert_near(X, Y, 5000 * eps(dtype))


LAYOUTS = {
    "transposed": lambda X: X.transpose(-1, -2).contiguous().transpose(-1, -2),
    "batch last": lambda X: X.movedim(0, -1).contiguous().movedim(-1, 0),
    "batch swapped": lambda X: X.transpose(0, 1).contiguous().transpose(0, 1),
    "strided": lambda X: torch.stack([X * torch.nan, X], -1)[..., 1],
    "conjugate": lambda X: X.conj().resolve_conj().conj(),
    "negative": lambda X: torch._neg_view(-X),
}


@each_regular
def test_layout_changes_nothing_and_inputs_are_not_written(op, path):
    inputs = op.sample(dtype=torch.complex128, batch=(3, 2))
    expected = with_gradients(op, inputs)
    for layout in LAYOUTS.values():
        views = [layout(X.clone()) for X in inputs]
        assert_close(with_gradients(op, views), expected)
        assert_close(views, inputs, rtol=0, atol=0)
    repeated = [X[:1, :1].expand(X.shape) for X in inputs]
    assert_close(
        with_gradients(op, repeated), with_gradients(op, [X.contiguous() for X in repeated])
    )


@each_operator
@pytest.mark.parametrize(
    "batch, m, n", [((0,), 4, 3), ((2, 0), 3, 4), ((2,), 0, 3), ((2,), 3, 0), ((), 0, 0)]
)
def test_empty_shapes(op, batch, m, n):
    inputs = op.sample((m, n), batch=batch)
    found = with_gradients(op, inputs)
    assert all(X.shape[: len(batch)] == batch and X.isfinite().all() for X in found)
    on_meta = with_gradients(op, [X.to("meta") for X in inputs])
    assert [X.shape for X in found] == [X.shape for X in on_meta]


@each_regular
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(op, dtype):
    inputs = [X.to(dtype) for X in op.sample()]
    expected = op.outputs(*[X.float() for X in inputs])
    expected = tuple(X.to(dtype) if X.is_floating_point() else X for X in expected)
    assert_close(op.outputs(*inputs), expected, rtol=0, atol=0)


@each_regular
def test_integers_become_the_default_type_and_mixed_inputs_promote(op):
    inputs = [(20 * X).long() for X in op.sample()]
    assert_close(op.outputs(*inputs), op.outputs(*[X.float() for X in inputs]))
    mixed = [inputs[0].to(torch.complex64), *[X.double() for X in inputs[1:]]]
    promoted = torch.complex128 if len(inputs) > 1 else torch.complex64
    assert_close(op.outputs(*mixed), op.outputs(*[X.to(promoted) for X in inputs]))


@each_regular
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_non_finite_entry_spoils_its_own_matrix_only(op, value, path):
    for shape in SHAPES:
        inputs = op.sample(shape, batch=(5,))
        expected = with_gradients(op, inputs)
        inputs[0][2, -1, 0] = value
        found = with_gradients(op, inputs)
        assert_close([X[[0, 1, 3, 4]] for X in found], [X[[0, 1, 3, 4]] for X in expected])
        results = [X[2] for X in op.smooth(*inputs) if X.numel()]
        assert not results or not all(X.isfinite().all() for X in results)


@each_of(MIXED)
@each_shape
def test_a_neighbour_of_another_rank_or_with_a_nan_changes_nothing(op, shape):
    inputs = op.sample(shape, batch=(5,))
    inputs[0][2, -1, -1] = torch.nan
    found = with_gradients(op, inputs)
    for i in (0, 1):
        alone = [X[i] for X in inputs]
        assert_close([X[i] for X in found[: -len(inputs)]], list(op.outputs(*alone)))
    inputs[0][2] = inputs[0][1]
    assert_close([X[:2] for X in found], [X[:2] for X in with_gradients(op, inputs)])


@each_operator
@each_shape
def test_results_can_be_changed_in_place(op, shape):
    inputs = op.sample(shape)
    before = [X.clone() for X in inputs]
    outputs = op.outputs(*inputs)
    for i, X in enumerate(outputs):
        X.fill_(i)
    assert all((i == X).all() for i, X in enumerate(outputs))
    assert_close(inputs, before, rtol=0, atol=0)


@each_shape
@each_dtype([torch.float32, torch.complex128])
def test_what_is_contiguous_in_torch_is_contiguous_here(shape, dtype):
    m, n = SHAPES[shape]
    A, B = randn(3, m, n, dtype=dtype), randn(2, 3, m, 2, dtype=dtype)
    a, tau = torch.geqrf(A[..., :m])
    pairs = [
        *zip(fq.qr(A), torch.linalg.qr(A), strict=True),
        *zip(fq.full_qr(A), torch.linalg.qr(A, "complete"), strict=True),
        *zip(fq.geqrf(A), torch.geqrf(A), strict=True),
        (fq.householder_product(a, tau), torch.linalg.householder_product(a, tau)),
        (fq.ormqr(a, tau, B[0]), torch.ormqr(a, tau, B[0])),
        (fq.pinv(A), torch.linalg.pinv(A)),
    ]
    for sides in [(A, B[0]), (A, B[0, ..., 0]), (A[None], B), (A[None], B[..., :1])]:
        pairs.append((fq.lstsq(*sides).solution, torch.linalg.lstsq(*sides).solution))
    for ours, theirs in pairs:
        assert ours.is_contiguous() >= theirs.is_contiguous()
        assert ours.transpose(-1, -2).is_contiguous() >= theirs.transpose(-1, -2).is_contiguous()


@each_regular
def test_misuse_is_named(op):
    first, *others = op.sample()
    name = op.name.split("-")[0]
    with pytest.raises(TypeError, match=rf"^{name}: `\w+` must be a torch.Tensor; got list"):
        op.outputs(first.tolist(), *others)
    with pytest.raises(TypeError, match=rf"^{name}: `\w+` must be a dense tensor"):
        op.outputs(first.to_sparse(), *others)
    with pytest.raises(ValueError, match=rf"^{name}: `\w+` must be a matrix.*\(3,\)"):
        op.outputs(first[0, 0, :3], *others)
    if others:
        with pytest.raises(ValueError, match=f"^{name}: "):
            op.outputs(torch.cat([first, first[:1]]), *others)
        with pytest.raises(ValueError, match=f"^{name}: .*one device"):
            op.outputs(first.to("meta"), *others)


@pytest.mark.usefixtures("threads")
def test_calls_from_several_threads(device):
    work = [(op, op.sample((12, 7), batch=(300,))) for op in OPERATORS]
    expected = [with_gradients(*job) for job in work]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: with_gradients(*job), work * 3))
    assert_close(found, expected * 3)

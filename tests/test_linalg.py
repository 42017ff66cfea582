"""`fq.linalg` against `torch.linalg`."""

import json
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
from like_torch import assert_alike, assert_same, assert_same_error, fields
from structured import deficient
from support import (
    DOUBLES,
    assert_near,
    assert_orthonormal,
    check_derivatives,
    conditioned,
    each_dtype,
    eps,
    randn,
    run_python,
)
from torch.func import grad, jacfwd, jacrev, jvp, vmap
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_fullqr as fq
from torch_fullqr import linalg
from torch_fullqr._backends import drivers, select
from torch_fullqr._base import tuning

OURS = ("householder_product", "lstsq", "pinv", "qr")
MODES = ("reduced", "complete", "r")
SHAPES = ((6, 4), (4, 4), (4, 6))


@pytest.fixture(autouse=True)
def on_cpu(device):
    if device.type != "cpu":
        pytest.skip("torch has most of its drivers on the CPU only")


@pytest.fixture(autouse=True)
def small_systems_too(monkeypatch):
    """Otherwise a test of a small `lstsq` would compare torch with itself."""
    monkeypatch.setattr(tuning, "SMALL_LSTSQ", 0)


@pytest.fixture
def left_to_torch(monkeypatch):
    """The shapes of the matrices that the operator gives to torch's solvers."""
    shapes, solved = [], drivers._solved
    monkeypatch.setattr(drivers, "_solved", lambda A, *a: shapes.append(A.shape) or solved(A, *a))
    return shapes


def test_every_other_name_is_torchs():
    names = {}
    exec("from torch_fullqr.linalg import *", names)
    public = [name for name in dir(torch.linalg) if not name.startswith("_")]
    assert tuple(name for name in public if names[name] is not getattr(torch.linalg, name)) == OURS
    assert set(names) - set(public) == {"__builtins__", "install"}
    assert pickle.loads(pickle.dumps(fq.linalg.qr)) is linalg.qr


@pytest.mark.slow
def test_torchs_own_samples():
    counts = json.loads(
        run_python(
            f"import sys; sys.path[:0] = [{str(Path(__file__).parent)!r}]; import linalg_opinfo"
        )
    )
    assert set(counts) == {*OURS, "errors"}


def test_ours_may_be_assigned_to_torchs_names(monkeypatch):
    A = torch.ones(3, 2, dtype=torch.float64)
    long = torch.randn(1 << 16, 1)  # which ours pass on, as they do a deficient matrix
    expected = torch.linalg.pinv(A), torch.linalg.qr(long)
    for name in OURS:
        monkeypatch.setattr(torch.linalg, name, getattr(linalg, name))
    assert_close((torch.linalg.pinv(A), torch.linalg.qr(long)), expected)


def test_the_common_calls_do_not_reach_torch(monkeypatch, left_to_torch):
    A, b = conditioned((2,), 6, 4), randn(2, 6)
    for name in OURS:
        monkeypatch.setattr(linalg, f"_torch_{name}", None)
    assert_same("qr", torch.nn.Parameter(A[0]))
    assert_same("householder_product", *torch.geqrf(A))
    assert_same("pinv", A.mT, 1e-15)
    assert_same("pinv", input=A, rtol=1e-3)
    for driver in (None, *drivers.DRIVERS):
        for rcond in (None, -1, 1e-6):
            assert_same("lstsq", A, b, rcond, driver=driver)
            assert_same("lstsq", input=A[:1].mT, b=randn(3, 4, 2), rcond=rcond, driver=driver)
    assert not left_to_torch


def test_torch_takes_only_the_shapes_where_it_is_quicker(monkeypatch):
    monkeypatch.setattr(linalg, "_torch_qr", lambda *_: None)
    long = torch.ones(2, 1 << 18).mT
    assert all(linalg.qr(A) is None for A in (randn(40000, 1), long))
    assert all(linalg.qr(A) for A in (randn(8, 4), randn(9000, 2), long.contiguous()))


def structured(m, n, dtype):
    """Batches with exact zeros, in which no sign hangs on rounding."""
    A, I = conditioned((2,), m, n, dtype), torch.eye(m, n, dtype=dtype).expand(2, m, n)
    yield from (I, -I, 0 * I, A.triu(), A.triu(-1), A.real.to(dtype), A * I)
    yield from (I.flip(-2), -I.flip(-2), -I.roll(1, -2), A.triu() * (torch.arange(n) > 0))
    yield torch.block_diag(A[0, :2, :2], A[1, 2:, 2:]).expand(2, m, n)
    yield torch.stack([A[0], I[0]])


@each_dtype()
@pytest.mark.parametrize("mode", MODES)
def test_qr_has_torchs_signs(dtype, mode):
    for shape in SHAPES:
        for A in structured(*shape, dtype):
            assert_same("qr", A, mode)
            assert_same("qr", A[1].clone().requires_grad_(), mode=mode)


@each_dtype()
def test_qr_has_torchs_signs_on_every_path(dtype, path):
    for shape in ((6, 4), (4, 4), (3, 40)):
        for A in structured(*shape, dtype):
            for mode in MODES:
                assert_same("qr", A.repeat(9, 1, 1), mode)


def test_qr_is_one_launch(launched):
    class Factors(torch.nn.Module):
        def forward(self, A):
            return tuple(linalg.qr(A, "complete"))

    A = conditioned((2,), 5, 3).triu()
    exported = torch.export.export(Factors(), (A,))
    called = [str(node.target) for node in exported.graph.nodes if node.op == "call_function"]
    assert [name for name in called if "getitem" not in name] == ["torch_fullqr.linalg_qr.default"]
    for function in (Factors(), vmap(Factors()), compiled(Factors()), exported.module()):
        for X in (A, A.clone().requires_grad_()):
            function(X)
            launched.clear()
            assert_close(function(X), tuple(torch.linalg.qr(A, "complete")))
            assert launched == ["qr"]


@each_dtype(DOUBLES)
@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize("weak", [False, True])
def test_qrs_derivatives_hold_the_signs_fixed(dtype, mode, weak, path):
    A = conditioned((3,), 6, 3, dtype)
    A[1:, 1:, 0], A[2, 2:, 1], A[1:, 0, 0], A[2, 1, 1] = 0, 0, 1, -1
    A[..., 2] *= not weak
    signs = torch.ones(3, 1, 6 if mode == "complete" else 3, dtype=dtype)
    signs[1:, :, 0], signs[2, :, 1], signs[..., 2] = -1, -1, -1 if weak else 1
    dA = randn(*A.shape, dtype=dtype)

    def negated(A):
        Q, R = fq.qr(A, mode)
        return Q * signs, R * signs.mT

    def derivatives(factors):
        def loss(A):
            return sum((X + 0.3).sin().real.cumsum(-1).cumsum(-2).sum() for X in factors(A))

        def along(f):
            return lambda A: jvp(f, (A,), (dA,))[1]

        def backward(f):
            return lambda A: grad(lambda A: (f(A) * dA).real.sum())(A)

        first = factors(A), grad(loss)(A), along(factors)(A)
        second = along(grad(loss)), backward(grad(loss)), backward(backward(grad(loss)))
        return *first, *(f(A) for f in second if not weak)

    assert_close(derivatives(lambda A: tuple(linalg.qr(A, mode))), derivatives(negated))


@each_dtype(DOUBLES)
def test_qr_at_deficient_rank(dtype):
    for A in deficient(6, 4, dtype).values():
        Q, R = linalg.qr(A.requires_grad_(), "complete")
        assert_orthonormal(Q.detach())
        assert_near(Q @ R, A, 100 * eps(dtype))
        G = randn(6, 4, dtype=dtype)
        assert_near(torch.autograd.grad(Q @ R, A, G)[0], G, 1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_qr_has_derivatives_in_every_mode(mode):
    check_derivatives(lambda A: linalg.qr(A, mode)[mode == "r" :], [conditioned((), 4, 2)])
    # A triangular A stays triangular, so its signs stay fixed.
    check_derivatives(
        lambda A: linalg.qr(A.triu(), mode)[mode == "r" :], [1 + torch.eye(4, 2).double()]
    )


def test_qr_has_torchs_derivative_where_the_signs_jump():
    A = torch.eye(4, 3, dtype=torch.float64)
    for jacobian in (jacrev, jacfwd):
        ours, theirs = (jacobian(lambda A, m=m: tuple(m.qr(A)))(A) for m in (linalg, torch.linalg))
        assert_close(ours, theirs)


def test_a_checkpoint_recomputes_the_same_factors():
    A = deficient(6, 4, torch.float64)["rank 2"].requires_grad_()
    Q = checkpoint(lambda A: linalg.qr(2 * A).Q, A, use_reentrant=True)
    assert torch.equal(Q, linalg.qr(2 * A).Q)


@each_dtype()
def test_solvers_at_deficient_rank(dtype):
    for m, n in SHAPES:
        B = randn(m, 2, dtype=dtype)
        for name, A in deficient(m, n, dtype).items():
            if "nearly" not in name:  # too ill-conditioned to compare, where its rank is full
                assert_same("pinv", A)
                assert_same(
                    "lstsq", torch.stack([A, conditioned((), m, n, dtype)]), B[None], driver="gelsd"
                )


@pytest.mark.parametrize("rcond", [None, -1, 0, 1e-12, 0.003, 0.03, 0.3, 1, 2.0])
def test_rank_rules(rcond):
    B = randn(5, 2)
    # The top-level solvers keep a tiny column, which torch drops.
    for scales in ([1, 0.1, 0.01], [1, 1, 1e-10], [1, 1, 1e-17]):
        A = torch.eye(5, 3, dtype=torch.float64) * torch.tensor(scales, dtype=torch.float64)
        for driver in ("gels", "gelsd", "gelss"):
            assert_same("lstsq", A, B, rcond, driver=driver)
        if scales[-1] > (5 * eps(A.dtype) if rcond is None else rcond):
            assert_same("lstsq", A, B, rcond)
        else:  # which columns torch's gelsy keeps changes from call to call
            assert linalg.lstsq(A, B, rcond).rank < 3
        assert_same("pinv", A, rtol=rcond)
        assert_same("pinv", A, atol=rcond)


def test_gelsy_judges_a_wide_matrix_by_its_pivot_columns():
    A = torch.zeros(2, 17, dtype=torch.float64)
    A[0, 0], A[1, 1:] = 1, 0.05  # the singular values are 1 and 0.2
    assert linalg.lstsq(A, randn(2), 0.1).rank == torch.linalg.lstsq(A, randn(2), 0.1).rank == 1
    assert assert_same("lstsq", A, randn(2), 0.1, driver="gelsd").rank == 2


def test_other_options_of_pinv():
    A = conditioned((2,), 4, 4, condition=100)
    tolerances = torch.tensor([1e-3, 0.1], dtype=torch.float64)
    assert_same("pinv", A, tolerances)
    assert_same("pinv", A, rcond=0.1)
    assert_same("pinv", A[0], atol=tolerances, rtol=tolerances / 2)
    assert_same("pinv", A, 1e-9, True)
    assert_same("pinv", A, hermitian=True)


def calls(dtype=torch.float64):
    A = conditioned((2,), 5, 3, dtype)
    arguments = torch.geqrf(A), (A, randn(2, 5, dtype=dtype)), (A,), (A,)
    return zip(OURS, arguments, strict=True)


def test_out():
    for name, arguments in calls():
        expected = getattr(torch.linalg, name)(*arguments)
        out = tuple(X.new_empty(0) for X in fields(expected))
        result = getattr(linalg, name)(*arguments, out=out if len(out) > 1 else out[0])
        assert all(X is Y for X, Y in zip(fields(result), out, strict=True))
        assert_close(out, fields(expected))


def test_subclasses_views_and_autocast():
    class Tagged(torch.Tensor):
        pass

    for name, arguments in calls(torch.complex128):
        assert_same(name, *(X.as_subclass(Tagged) for X in arguments))
        assert_same(name, *(X.conj() for X in arguments))
    for name, arguments in calls(torch.float32):
        with torch.autocast("cpu"):
            assert_same(name, *arguments)


def test_errors_are_torchs():
    for name, (A, *rest) in calls():
        for bad in (A.half(), A.long(), A[0, 0], A.to_sparse(), A.numpy(), None):
            assert_same_error(name, bad, *rest)
    A, b = randn(2, 5, 3), randn(2, 5)
    for mode in ("full", None, True):
        assert_same_error("qr", A, mode)
    for tau in (randn(2, 4), randn(3), randn(1, 3), randn(2, 3).float()):
        assert_same_error("householder_product", A, tau)
    assert_same_error("householder_product", A.mT, randn(2, 3))
    for B in (
        b[0],
        b[:1],
        b.float(),
        randn(5, 2),
        randn(3, 5, 1),
        randn(2, 4, 1),
        randn(1, 2, 5, 1),
    ):
        assert_same_error("lstsq", A, B)
    for options in ({"driver": "qr"}, {"driver": 1}, {"rcond": "0.1"}, {"rtol": 0.1}):
        assert_same_error("lstsq", A, b, **options)
    for options in (
        {"rcond": 0.1, "rtol": 0.1},
        {"hermitian": 0},
        {"hermitian": True},
        {"rtol": 1j},
    ):
        assert_same_error("pinv", A, **options)
    assert_same_error("pinv", A * torch.nan)
    if torch.backends.mkl.is_available():
        assert_same_error("lstsq", A, b * torch.nan)


def loss(module, name, *arguments):
    result = fields(getattr(module, name)(*arguments))[0]
    return (result + 1).abs().square().sum()


@each_dtype(DOUBLES)
def test_derivatives_and_transforms(dtype):
    for name, arguments in calls(dtype):
        ours, theirs = (partial(loss, module, name) for module in (linalg, torch.linalg))
        check_derivatives(ours, arguments, second=False)
        every = tuple(range(len(arguments)))
        expected = grad(theirs, every)(*arguments)
        assert_close(grad(ours, every)(*arguments), expected)
        assert_close(vmap(grad(ours, every))(*arguments), expected)
    residuals = lambda A, b: linalg.lstsq(A, b, driver="gelsd").residuals  # noqa: E731
    check_derivatives(residuals, dict(calls(dtype))["lstsq"], second=False)


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


def test_compile():
    def results(module, A, b, tau):
        return (
            module.qr(A.triu()),
            module.householder_product(A, tau),
            module.pinv(A, 1e-9),
            module.lstsq(A, b, rcond=1e-9),
        )

    def gradients(found):
        return torch.autograd.grad(sum(fields(X)[0].sin().sum() for X in found), leaves)

    leaves = [X.requires_grad_() for X in (conditioned((), 5, 3), randn(5), randn(3) / 2)]
    actual, expected = compiled(partial(results, linalg))(*leaves), results(torch.linalg, *leaves)
    for X, Y in zip(actual, expected, strict=True):
        assert_alike(X, Y)
    assert_close(gradients(actual), gradients(expected))


def test_export():
    class Results(torch.nn.Module):
        def forward(self, A, b, module=linalg):
            return (
                *module.qr(A),
                module.householder_product(A, b[:3]),
                module.pinv(A),
            )

    inputs = conditioned((), 5, 3), randn(5)
    exported = torch.export.export(Results(), inputs).module()
    assert_close(exported(*inputs), Results()(*inputs, torch.linalg))


def test_compiled_lstsq_keeps_each_drivers_results():
    def results(module, A, B):
        wide = [module.lstsq(A.mT, B[:, :3], 0.05, driver=name) for name in ("gels", "gelss")]
        return *wide, module.lstsq(A, B), module.lstsq(A, B, driver="gelsd")

    A, B = conditioned((1,), 5, 3, torch.complex128, 100), randn(2, 5, 2, dtype=torch.complex128)
    actual = compiled(partial(results, linalg), "eager")(A, B)
    for X, Y in zip(actual, results(torch.linalg, A, B), strict=True):
        assert_alike(X, Y)


@each_dtype(DOUBLES)
def test_derivatives_of_lstsq_at_constant_rank(dtype):
    def solution(U, V, B):
        return linalg.lstsq(U @ V, B, 1e-9, driver="gelsd").solution

    U, V, B = conditioned((), 5, 2, dtype), conditioned((), 2, 3, dtype), randn(5, 2, dtype=dtype)
    check_derivatives(solution, [U, V, B])
    check_derivatives(lambda U, V: linalg.pinv(U @ V, 1e-9), [U, V])


@each_dtype(DOUBLES)
@pytest.mark.parametrize("driver", ["gels", "gelsd"])
def test_the_released_operator(dtype, driver):
    operator = torch.ops.torch_fullqr.linalg_lstsq.default
    A, B = conditioned((2,), 5, 3, dtype), randn(2, 5, 2, dtype=dtype)
    X, _, *constants = torch.linalg.lstsq(A, B, driver=driver)
    expected = X, *(Y.to(dtype).reshape(2, -1, 1) if Y.numel() else A[:, :0, :0] for Y in constants)
    assert_close(operator(A, B, None, driver), expected)
    assert_close(vmap(lambda A, B: operator(A, B, None, driver))(A, B), expected)
    with torch.inference_mode():
        assert_close(operator(A, B, None, driver), expected)
    check_derivatives(lambda A, B: operator(A, B, None, driver)[0], [A, B], second=False)
    checks = ["test_schema", "test_faketensor", "test_autograd_registration"]
    torch.library.opcheck(operator, (A.requires_grad_(), B, None, driver), test_utils=checks)


def mixed(m, n, dtype):
    """A batch whose second matrix has rank 2, and whose last is cut by an `rcond` of 1e-3."""
    A = conditioned((4,), m, n, dtype)
    A[1], A[3] = conditioned((), m, n, dtype, rank=2), conditioned((), m, n, dtype, 1e4)
    return A


def solvers(module, rcond=None):
    return {
        "lstsq": lambda A, B: module.lstsq(A, B, rcond, driver="gelsd").solution,
        "pinv": lambda A, B: module.pinv(A, rtol=rcond) @ B,
    }


def with_gradients(function, *inputs):
    leaves = [X.detach().requires_grad_() for X in inputs]
    X = function(*leaves)
    return X, *torch.autograd.grad(X.sin().real.sum(), leaves)


@each_dtype(DOUBLES)
@pytest.mark.parametrize("name", ["lstsq", "pinv"])
@pytest.mark.parametrize("rcond", [None, 1e-3])
def test_a_mixed_batch_has_torchs_derivatives(dtype, name, rcond):
    ours, theirs = (solvers(module, rcond)[name] for module in (linalg, torch.linalg))
    for m, n in SHAPES:
        A = mixed(m, n, dtype)[: 4 if rcond else 3]
        inputs = A, randn(len(A), m, 2, dtype=dtype)
        tangents = tuple(map(torch.randn_like, inputs))
        expected = with_gradients(theirs, *inputs)
        assert_close(with_gradients(ours, *inputs), expected)
        assert_close(with_gradients(vmap(ours), *inputs), expected)
        assert_close(vmap(grad(lambda *a: ours(*a).sin().real.sum()))(*inputs), expected[1])
        assert_close(*(torch.func.jvp(f, inputs, tangents) for f in (ours, theirs)))


@pytest.mark.parametrize("name", ["lstsq", "pinv"])
def test_second_derivatives_of_a_mixed_batch(name):
    def function(U, V, A, B):
        return solvers(linalg, 1e-9)[name](torch.stack([A, U @ V]), B)

    factors = conditioned((), 4, 2), conditioned((), 2, 3)
    check_derivatives(function, [*factors, conditioned((), 4, 3), randn(2, 4, 1)])


@pytest.mark.parametrize("name", ["lstsq", "pinv"])
def test_a_deficient_matrix_costs_only_its_own_time(name, launched, left_to_torch, monkeypatch):
    """In every mode, and with the same kernels."""
    inverted, function = [], solvers(linalg)[name]
    monkeypatch.setattr(
        "torch_fullqr._ops.drivers.pinv",
        lambda A: inverted.append(A.shape) or torch.linalg.pinv(A),
    )
    A, B = mixed(6, 4, torch.float64), randn(4, 6, 2)

    class Model(torch.nn.Module):
        def forward(self, A, B):
            return function(A, B)

    exported = torch.export.export(Model(), (A, B), strict=False).module()
    expected = with_gradients(solvers(torch.linalg)[name], A, B)
    for form in (function, vmap(function), compiled(function), exported):
        for seen in (launched, left_to_torch, inverted):
            seen.clear()
        assert_close(with_gradients(form, A, B), expected, rtol=1e-6, atol=1e-6)
        assert list(launched) == ["least_squares", "least_squares_pullback"]
        assert left_to_torch == [(1, 6, 4)]
        assert inverted == ([(1, 6, 4)] if name == "lstsq" else [])


@pytest.mark.parametrize("name", ["lstsq", "pinv"])
def test_a_repeated_backward_pass_still_sees_a_deficient_matrix(name):
    ours, theirs = (solvers(module)[name] for module in (linalg, torch.linalg))
    matrices, B = mixed(6, 4, torch.float64), randn(6, 2)
    with select.force():  # so that the regular matrix is the first with this layout
        for i in (0, 2, 1, 0):
            assert_close(*(with_gradients(f, matrices[i], B) for f in (ours, theirs)))


def test_residuals_have_torchs_derivative_where_the_kernel_declines(left_to_torch):
    A, b = conditioned((2,), 6, 3), randn(2, 6)
    A[0, :3] *= 1e-5
    A[0, 3:, 0] = 0  # light rows alone hold this column
    ours, theirs = (
        lambda A, b, module=module: module.lstsq(A, b[..., None], driver="gels").residuals
        for module in (linalg, torch.linalg)
    )
    assert_close(with_gradients(ours, A, b), with_gradients(theirs, A, b))
    assert left_to_torch == [(1, 6, 3)]
    along = torch.randn_like(A), torch.randn_like(b)
    expected = sum(
        (G * D).sum()
        for G, D in zip(grad(lambda *a: theirs(*a).sum(), (0, 1))(A, b), along, strict=True)
    )
    assert_close(torch.func.jvp(ours, (A, b), along)[1].sum(), expected)


def test_residuals_are_empty_at_deficient_rank_under_vmap():
    A, b = mixed(6, 4, torch.float64), randn(4, 6)
    residuals = vmap(lambda A, b: linalg.lstsq(A, b, driver="gelsd").residuals)
    assert residuals(A, b).shape == (4, 0)
    assert residuals(A[2:], b[2:]).shape == (2, 1)


def test_the_right_hand_side_may_change_before_the_backward_pass():
    A, b = mixed(6, 4, torch.float64)[:3].requires_grad_(), randn(3, 6)
    found, expected = (m.lstsq(A, b, driver="gelsd")[0].sum() for m in (linalg, torch.linalg))
    expected = torch.autograd.grad(expected, A)
    b.zero_()
    assert_close(torch.autograd.grad(found, A), expected)


def test_an_error_names_the_matrix_as_torch_does():
    A = conditioned((3,), 4, 2)
    A[2, :, 1] = 0
    with pytest.raises(torch.linalg.LinAlgError, match="Batch element 2"):
        linalg.lstsq(A, randn(3, 4), driver="gels")


@pytest.mark.parametrize("driver", drivers.DRIVERS)
def test_empty_systems(driver):
    for *batch, m, n, s in ((0, 3, 2, 1), (0, 2, 1), (2, 0, 2, 2), (2, 3, 0, 1), (0, 0, 1)):
        A, B = randn(*batch, m, n), randn(*batch, m, s)
        found, expected = (module.lstsq(A, B, driver=driver) for module in (linalg, torch.linalg))
        assert [X.shape for X in found] == [X.shape for X in expected]
        assert_close((found.solution, found.rank), (expected.solution, expected.rank))
        assert_same("pinv", A)


def test_without_kernels_all_is_torchs(left_to_torch):
    A, B = mixed(6, 4, torch.float64)[:3], randn(3, 6, 2)
    with select.force("lapack"):
        for ours, theirs in zip(
            *(solvers(m).values() for m in (linalg, torch.linalg)), strict=True
        ):
            assert_close(with_gradients(ours, A, B), with_gradients(theirs, A, B))
    assert left_to_torch == [A.shape] * 2


def test_one_small_system_goes_to_torch_unless_a_derivative_follows(launched, monkeypatch):
    monkeypatch.setattr(tuning, "SMALL_LSTSQ", 24)
    A, b = conditioned((), 6, 4), randn(6)
    assert_same("lstsq", A, b)
    assert not launched
    assert_same("lstsq", A, b.requires_grad_())
    assert "least_squares" in launched


@each_dtype((torch.float32, torch.complex64))
@pytest.mark.parametrize("shape", [(160, 160), (200, 130), (130, 200)])
def test_a_second_look_accepts_only_what_is_clear_of_rcond(dtype, shape, launched, left_to_torch):
    """The kernel's own estimate passes none of these. Their spectra are its worst and its best."""
    k, rcond = min(shape), 1e-3
    U, V = (torch.linalg.qr(randn(size, k, dtype=dtype)).Q for size in shape)
    conditions = torch.tensor([250.0, 1050.0])[:, None]
    for powers in (torch.linspace(0, 1, k), torch.arange(k) > 0, torch.arange(k) == k - 1):
        A, B = (
            (U * conditions[..., None] ** -powers.float()) @ V.mH,
            randn(2, shape[0], 1, dtype=dtype),
        )
        for seen in (launched, left_to_torch):
            seen.clear()
        found, expected = (m.lstsq(A, B, rcond, driver="gelsd") for m in (linalg, torch.linalg))
        assert left_to_torch == [(1, *shape)]
        assert list(launched).count("least_squares") == 1
        assert found.rank.tolist() == expected.rank.tolist()
        assert found.rank[0] == k > found.rank[1]
        assert_near(found.solution, expected.solution, 10 * 250 * eps(dtype))
        assert_near(found.singular_values, expected.singular_values, 100 * eps(dtype))


@each_dtype(DOUBLES)
@pytest.mark.parametrize("shape", [(300, 100), (250, 100), (100, 250), (20000, 12)])
def test_torch_gets_only_the_triangle_of_a_long_matrix(dtype, shape, left_to_torch):
    A = conditioned((2,), *shape, dtype)
    A[1] = conditioned((), *shape, dtype, rank=5)
    for B in (randn(2, shape[0], dtype=dtype), randn(2, shape[0], 2, dtype=dtype)):
        assert assert_same("lstsq", A, B, driver="gelsd").rank.tolist() == [min(shape), 5]
        assert_same("lstsq", A[:1], B[:1], driver="gelsd")
    assert_same("pinv", A)
    assert len(left_to_torch) == 3
    assert all(max(given[1:]) < max(shape) for given in left_to_torch)
    # Under a smaller tolerance, our rounding would decide the rank.
    linalg.lstsq(A, B, 1e-15, driver="gelsd")
    assert left_to_torch[-1] == (1, *shape)


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150, 1e300])
def test_singular_values_at_any_scale(scale):
    A, b = conditioned((), 6, 4), randn(6)
    expected = torch.linalg.svdvals(A)
    assert_close(linalg.lstsq(A * scale, b, driver="gelsd").singular_values / scale, expected)

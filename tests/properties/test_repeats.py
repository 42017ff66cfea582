"""A small call that comes again skips its Python. Nothing else about it may change."""

import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_fullqr as fq
from torch_fullqr._backends import native, select

pytestmark = pytest.mark.skipif(native.extension is None, reason="needs the compiled kernels")

CALLS = {
    "qr": (fq.qr, [(6, 4)]),
    "complete": (lambda A: fq.qr(A, mode="complete"), [(3, 6, 4)]),
    "r": (lambda A: fq.qr(A, "r").R, [(6, 4)]),
    "full_qr": (fq.full_qr, [(6, 4)]),
    "geqrf": (fq.geqrf, [(6, 4)]),
    "householder_product": (fq.householder_product, [(6, 4), (4,)]),
    "ormqr": (lambda *a: fq.ormqr(*a, transpose=True), [(6, 4), (4,), (6, 2)]),
    "lstsq": (lambda A, b: fq.lstsq(A, b).solution, [(6, 4), (6,)]),
    "pinv": (fq.pinv, [(6, 4)]),
    "linalg.qr": (fq.linalg.qr, [(6, 4)]),
    "linalg.householder_product": (fq.linalg.householder_product, [(6, 4), (4,)]),
}
each_call = pytest.mark.parametrize("name", CALLS)


@pytest.fixture(autouse=True)
def afresh(seeded_on_device, device):
    if device.type != "cpu":
        pytest.skip("only calls on the CPU are repeated")
    select.forget()


def inputs(name, dtype=torch.float64, requires_grad=False):
    return [torch.randn(s, dtype=dtype, requires_grad=requires_grad) for s in CALLS[name][1]]


def as_tuple(result):
    return (result,) if isinstance(result, torch.Tensor) else tuple(result)


def derivatives(function, given, create_graph=False):
    results = as_tuple(function(*given))
    loss = sum((X.abs() + X.real).square().sum() for X in results)
    found = torch.autograd.grad(loss, given, create_graph=create_graph)
    if create_graph:
        found += torch.autograd.grad(sum(G.abs().square().sum() for G in found), given)
    return *results, *found


@each_call
def test_the_second_call_is_not_planned(name, monkeypatch):
    function = CALLS[name][0]
    function(*inputs(name))
    monkeypatch.setattr(select, "run", None)
    assert all(X.isfinite().all() for X in as_tuple(function(*inputs(name))))


@each_call
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_results_are_those_of_a_first_call(name, dtype):
    function, given = CALLS[name][0], inputs(name, dtype)
    expected = function(*given)
    for _ in range(3):
        other, found = function(*inputs(name, dtype)), function(*given)
        assert type(found) is type(expected)
        assert_close(found, expected, rtol=0, atol=0, check_stride=True)
        assert not any(map(torch.equal, as_tuple(other), as_tuple(found)))


@each_call
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("create_graph", [False, True])
def test_derivatives_are_those_of_a_first_call(name, dtype, create_graph):
    function, given = CALLS[name][0], inputs(name, dtype, True)
    expected = derivatives(function, given, create_graph)
    for _ in range(2):
        derivatives(function, inputs(name, dtype, True), create_graph)
    assert_close(derivatives(function, given, create_graph), expected, rtol=0, atol=0)


@each_call
def test_each_mode_of_torch_is_noticed(name):
    function, given = CALLS[name][0], inputs(name, requires_grad=True)
    plain = [X.detach() for X in given]

    def everything():
        with torch.no_grad():
            assert not any(X.requires_grad for X in as_tuple(function(*given)))
        with torch.inference_mode():
            assert all(X.is_inference() for X in as_tuple(function(*plain)))
        with torch.autograd.forward_ad.dual_level():
            duals = [torch.autograd.forward_ad.make_dual(X, X.cos()) for X in plain]
            tangents = [
                torch.autograd.forward_ad.unpack_dual(X).tangent for X in as_tuple(function(*duals))
            ]
        return (
            function(*plain),
            tangents,
            derivatives(function, given),
            derivatives(lambda *a: checkpoint(function, *a, use_reentrant=False), given),
            torch.vmap(function)(*(X[None] for X in plain)),
            function(*(torch._neg_view(X) for X in plain)),
        )

    expected = everything()
    assert_close(everything(), expected, rtol=0, atol=0)
    with torch.profiler.profile() as profile:
        function(*plain)
    assert any(event.name.startswith("torch_fullqr::") for event in profile.events())


@each_call
def test_a_tracer_sees_the_call(name):
    function, first, other = CALLS[name][0], inputs(name), inputs(name)

    def with_gradient(*given):
        return derivatives(function, [X.detach().requires_grad_() for X in given])

    for f in (lambda *given: as_tuple(function(*given)), with_gradient):
        f(*first), f(*first)
        assert_close(make_fx(f)(*first)(*other), f(*other))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert all(type(X) is FakeTensor for X in as_tuple(function(*first)))


def test_each_function_has_its_own_share_of_compilations():
    torch.compiler.reset()
    A, tau, B = inputs("ormqr")
    calls = [(f, A) for f in (fq.qr, fq.full_qr, fq.lq, fq.geqrf, fq.linalg.qr)]
    calls += [(f, A, tau) for f in (fq.householder_product, fq.linalg.householder_product)]
    for function, *given in [*calls, (fq.lstsq, A, B), (fq.ormqr, A, tau, B)]:  # Dynamo allows 8
        found = torch.compile(function, backend="eager", fullgraph=True)(*given)
        assert_close(as_tuple(found), as_tuple(function(*given)))
    torch.compiler.reset()


def test_no_tensor_is_kept():
    out = torch.empty(0), torch.empty(0)
    fq.linalg.qr(torch.randn(6, 4), out=out)
    Q = weakref.ref(out[0])
    del out
    assert Q() is None


def test_the_backward_pass_of_lse_at_any_rank():
    def gradients(given):
        return derivatives(lambda *problem: fq.lse(*problem).solution, given)

    A, b, B, d = (torch.randn(s, dtype=torch.float64) for s in [(6, 4), (6,), (2, 4), (2,)])
    problems = [(A, b, B, d), (A.cos(), b, B, d), (A, b, B[[0, 0]], d[[0, 0]])]
    problems = [[X.clone().requires_grad_() for X in problem] for problem in problems]
    expected = [select.forget() or gradients(problem) for problem in problems]
    select.forget()
    assert_close(list(map(gradients, problems)), expected, rtol=0, atol=0)


def test_layouts_of_one_shape_are_told_apart():
    A = torch.randn(6, 6, dtype=torch.complex128)
    layouts = A, A.mT, A.conj(), A.mH, A.real, A.to(torch.complex64), A[:1].expand(6, 6)
    for X in layouts * 3:
        Q, R = fq.qr(X)
        assert_close(Q @ R, X)


def test_a_tensor_that_was_given_twice():
    A, B = torch.randn(2, 4, 4, dtype=torch.float64)
    for right in (A, A, B, A, B):
        assert_close(fq.lstsq(A, right).solution, torch.linalg.solve(A, right))


@pytest.mark.parametrize("requires_grad", [False, True])
def test_values_still_decide_rank_and_warnings(requires_grad):
    A, b = inputs("lstsq")
    deficient, tiny = A[:, [0, 1, 2, 2]].contiguous(), A * torch.tensor([1, 1, 1, 1e-20])
    for X in (A, deficient, tiny):
        X.requires_grad_(requires_grad)
    for _ in range(3):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert fq.lstsq(A, b).rank == 4
            found = fq.lstsq(deficient, b)
        assert found.rank == 3
        assert_close(found.solution, torch.linalg.pinv(deficient) @ b)
        with pytest.warns(RuntimeWarning, match="rtol"):
            fq.lstsq(tiny, b)


def test_a_dropped_pivot_still_warns():
    A = torch.randn(6, 3, dtype=torch.float64)
    for _ in range(3):
        derivatives(fq.qr, [A.clone().requires_grad_()])
    with pytest.warns(RuntimeWarning, match="complete"):
        derivatives(fq.qr, [A[:, [0, 0, 1]].contiguous().requires_grad_()])


def test_bad_arguments_are_still_refused():
    A = torch.randn(6, 4)
    for _ in range(3):
        fq.qr(A), fq.qr(A, positive=False), fq.qr(A, "r")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that some layouts are in beta
        others = A.to_sparse(), A.to_sparse_csr(), torch.nested.nested_tensor([A, A[1:]])
    for bad in (*others, A.numpy(), None):
        with pytest.raises((TypeError, ValueError), match="qr"):
            fq.qr(bad)
    for options in ({"positive": 0}, {"mode": ["r"]}, {"mode": "R"}):
        with pytest.raises((TypeError, ValueError), match="qr"):
            fq.qr(A, **options)


def test_a_saved_result_that_was_changed_is_refused():
    A = torch.randn(6, 4, requires_grad=True)
    for _ in range(3):
        Q, R = fq.qr(A)
        with pytest.raises(RuntimeError, match="inplace"):
            (Q.mul_(2).sum() + R.sum()).backward()


def test_a_forced_path_is_taken(launched):
    A = torch.randn(6, 4)
    fq.qr(A), fq.qr(A)
    launched.clear()
    with select.force("portable"):
        fq.qr(A), fq.qr(A)
    assert not launched


def test_threads_get_their_own_results():
    work = [(name, inputs(name, requires_grad=True)) for name in CALLS for _ in range(10)]
    expected = [derivatives(CALLS[name][0], given) for name, given in work]
    select.forget()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: derivatives(CALLS[job[0]][0], job[1]), work))
    assert_close(found, expected, rtol=0, atol=0)

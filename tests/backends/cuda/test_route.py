"""The Python side of the CUDA route, with the host in place of the device."""

import warnings

import pytest
import torch
from structured import deficient

import torch_fullqr as fq
from tests.backends.cuda.host import MISSING, host_as_gpu
from torch_fullqr._backends import availability, select
from torch_fullqr._backends.cuda import check as cuda_check
from torch_fullqr._backends.cuda import launch as cuda

pytestmark = pytest.mark.slow  # compiles the host run
CPU = torch.device("cpu")


@pytest.fixture
def host():
    with host_as_gpu() as host:
        yield host


@pytest.fixture
def trusted(host):
    cuda_check.records[CPU] = cuda_check.Record({torch.float64, torch.complex128})
    return host


def random(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(1))


def outcome():
    return fq.backend_info()["cuda"]["devices"]["cpu"]


def assert_factors(A):
    Q, R = fq.qr(A)
    torch.testing.assert_close(Q @ R, A)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(4, 3), (2, 3, 9, 6)], ids=str)
@pytest.mark.parametrize(
    ("function", "kernels"),
    [
        (fq.full_qr, {"qr", "qr_pullback"}),
        (fq.lq, {"qr", "qr_pullback"}),
        (fq.compact_wy, {"geqrf", "geqrf_pullback", "wy_factor"}),
        (lambda A: [fq.ormqr(*fq.geqrf(A), A.conj())], {"reflect", "reflect_pullback"}),
        (lambda A: fq.pivoted_qr(A)[:2], {"pivots", "qr", "qr_pullback"}),
        (lambda A: fq.lstsq(A[..., 1:], A[..., :1])[:2], {"least_squares_pullback"}),
        (lambda A: [fq.lstsq(A.detach(), A.detach().cos())[0] + A.sum()], {"least_squares"}),
        (lambda A: fq.lse(A, A.cos(), A[..., :1, :] + 1, A[..., :1, :]), {"augmented_pullback"}),
        (  # a constraint twice, which is irregular
            lambda A: fq.lse_ex(A, A.cos(), A[..., [0, 0], :] + 1, A[..., [0, 0], :])[:2],
            {"decompose", "norms", "solve"},
        ),
        (
            lambda A: fq.glm(A[..., :2], (A @ A.mH).cos(), A.sin()),
            {"augmented", "augmented_pullback"},
        ),
        (lambda A: [fq.null_space(A.mT)], {"null_space", "null_space_pullback"}),
    ],
)
def test_values_and_gradients(trusted, function, kernels, shape, dtype):
    def results():
        A = random(*shape, dtype=dtype).requires_grad_()
        outputs = function(A)
        return *outputs, *torch.autograd.grad(sum(X.real.sin().sum() for X in outputs), A)

    with select.force("portable"):
        expected = results()
    assert not trusted.launches
    torch.testing.assert_close(results(), expected)
    assert kernels <= {launch.kernel for launch in trusted.launches}


def test_launches_on_the_stream_that_is_current(trusted):
    for trusted.stream in (0, 0x7F0012345678):
        fq.qr(random(3, 2))
    assert [launch.stream for launch in trusted.launches] == [0, 0x7F0012345678]


@pytest.mark.parametrize("shape", [(300, 40), (2000, 2), (0, 3, 2), (3, 0)], ids=str)
def test_large_and_empty_matrices_are_left_to_torch(trusted, shape):
    assert_factors(random(*shape))
    assert not trusted.launches


@pytest.fixture
def all_large(trusted, monkeypatch):
    """Small matrices take the route of large ones."""
    monkeypatch.setattr(availability, "suits_a_team", lambda *_: False)
    return trusted


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(12, 7), (6, 6), (5, 9)], ids=str)
@pytest.mark.parametrize("rtol", [None, 1e-9])
def test_large_solves_at_any_rank(all_large, shape, dtype, rtol):
    def results():
        leaf = A.clone().requires_grad_()
        X, squares, rank = fq.lstsq(leaf, B, rtol=rtol)
        return X, squares, rank, *torch.autograd.grad(X.real.sin().sum(), leaf)

    cases = deficient(*shape, dtype)
    A = torch.stack([random(*shape, dtype=dtype), *(cases[k] for k in ("rank 2", "zeros"))])
    B = random(len(A), shape[0], 2, dtype=dtype)
    with select.force("portable"):
        expected = results()
    torch.testing.assert_close(results(), expected)
    assert "decompose" in {launch.kernel for launch in all_large.launches}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize(("m", "n", "p"), [(9, 5, 2), (3, 7, 4), (2, 4, 4)])
@pytest.mark.parametrize("solver", [fq.lse, fq.glm])
def test_large_constrained_solves(all_large, solver, m, n, p, dtype):
    def results():
        leaves = [X.clone().requires_grad_() for X in inputs]
        found = solver(*leaves)
        loss = sum(X.real.sin().sum() for X in found)
        first = torch.autograd.grad(loss, leaves, create_graph=True)
        second = torch.autograd.grad(sum(G.real.sum() for G in first), leaves, retain_graph=True)
        return *found, *first, *second, *torch.autograd.grad(loss, leaves)

    shapes = (m, n), (m, 2), (p, n), (n, 2)
    A, b, B, x = (torch.randn(3, *shape, dtype=dtype) for shape in shapes)
    if m + p > n:
        B[1, 0] = 0  # which leaves one problem of the batch irregular
    inputs = (A, b, B, B @ x) if solver is fq.lse else (B.mH.clone(), A.mH.clone(), x)
    with select.force("portable"):
        expected = results()
    torch.testing.assert_close(results(), expected)
    all_large.launches.clear()
    solver(*(X[0] for X in inputs))
    assert {launch.kernel for launch in all_large.launches} <= {"substitute"}


def test_large_solves_keep_light_rows(all_large):
    A, x = random(2, 20, 5), random(2, 5, 1)
    A[1, [3, 11, 17]] *= 1e12
    torch.testing.assert_close(fq.lstsq(A, A @ x).solution, x, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("shape", [(12, 7), (5, 9)], ids=str)
def test_only_large_matrices_that_fail_the_proof_are_pivoted(all_large, monkeypatch, shape):
    masks, unless = [], select._unless
    monkeypatch.setattr(select, "_unless", lambda *a: masks.append(a[2]) or unless(*a))
    A = random(3, *shape)
    A[1, :, 0], A[1, 0], A[2, 0, 0] = 0, 0, torch.nan
    X = fq.pinv(A)
    assert masks[-1].flatten().tolist() == [True, False, False]
    torch.testing.assert_close(X[:2], torch.linalg.pinv(A[:2]))
    assert X[2].isnan().all()


def test_a_missing_module_is_reported_once(monkeypatch):
    monkeypatch.setattr(cuda, "extension", None)
    monkeypatch.setattr(cuda, "load_error", "no such module")
    assert cuda.why_absent(torch.device("cuda")) == "no such module"
    assert cuda.why_absent(CPU) is None
    monkeypatch.setattr(cuda, "why_absent", lambda device: "no such module")
    cuda_check.warn_without_kernels.cache_clear()
    message = "no such module.*FULLQR_BUILD_CUDA=1"
    with select.force(), pytest.warns(RuntimeWarning, match=message) as caught:
        for size in (2, 3):
            fq.qr(random(size, 17))
    assert len(caught) == 1


def test_a_module_for_another_gpu_is_reported_as_such(trusted, monkeypatch):
    def refuse(*_):
        raise RuntimeError("cudaLaunchKernel failed with cudaErrorNoKernelImageForDevice")

    monkeypatch.setattr(trusted, "run", refuse)
    with pytest.warns(RuntimeWarning, match="To build them for this GPU"):
        assert_factors(random(3, 2))


def test_self_check_runs_once_for_each_dtype(host):
    state = torch.get_rng_state()
    torch.func.vmap(torch.func.grad(lambda A: fq.qr(A).Q.sum()))(random(2, 3, 2))
    assert outcome() == {"passed": ["torch.float64"], "failure": None}
    assert torch.equal(torch.get_rng_state(), state)
    plans = [(launch.batch, launch.plan) for launch in host.launches]
    assert {plan.team <= 32 for _, plan in plans} == {False, True}
    assert any(plan.shared_bytes > 48 << 10 for _, plan in plans)
    assert any(plan.scratch_bytes for _, plan in plans)
    assert any(batch > 256 * 32 * plan.threads // plan.team - 1 for batch, plan in plans)

    host.launches.clear()
    assert_factors(random(5, 4))
    assert len(host.launches) == 1
    with torch.autocast("cpu"), torch.inference_mode():
        fq.qr(random(5, 4, dtype=torch.float32))
    assert outcome() == {"passed": ["torch.float32", "torch.float64"], "failure": None}


def test_capture_takes_the_kernels_only_after_the_self_check(host):
    A = random(3, 2)
    host.capturing = True
    assert_factors(A)
    assert not host.launches
    host.capturing = False
    assert_factors(A)
    host.capturing = True
    host.launches.clear()
    assert_factors(A)
    assert len(host.launches) == 1


@pytest.mark.parametrize("error", [1e-9, torch.nan])
def test_wrong_kernel_is_reported_once_and_avoided(host, monkeypatch, error):
    def prepare(kernel, arguments, _=None, correct=cuda.prepare):
        run = correct(kernel, arguments)
        return (lambda a: [X + error for X in run(a)]) if kernel.name == "geqrf" else run

    monkeypatch.setattr(cuda, "prepare", prepare)
    with pytest.warns(RuntimeWarning, match="`geqrf` on torch.float64 .* output 0 is off by"):
        assert_factors(random(3, 2))
    assert "geqrf" in outcome()["failure"]
    host.launches.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_factors(random(3, 2, dtype=torch.float32))
    assert not host.launches


@pytest.mark.parametrize("stage", ["host", "trusted"], ids=["in the self-check", "later"])
def test_failed_launch_is_reported_and_avoided(request, stage):
    request.getfixturevalue(stage).device = MISSING
    with pytest.warns(RuntimeWarning, match="invalid device ordinal"):
        assert_factors(random(3, 2))
    assert "invalid device ordinal" in outcome()["failure"]


def test_lack_of_memory_is_not_held_against_the_kernels(trusted, monkeypatch):
    def exhausted(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(trusted, "run", exhausted)
    with pytest.raises(torch.OutOfMemoryError):
        fq.qr(random(3, 2))
    assert outcome()["failure"] is None

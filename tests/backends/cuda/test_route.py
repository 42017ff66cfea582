"""The Python side of the CUDA route, with the host in place of the device."""

import warnings

import pytest
import torch

import torch_fullqr as fq
from tests.backends.cuda.host import MISSING, host_as_gpu
from torch_fullqr._backends import select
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
        (lambda A: fq.lstsq(A[..., 1:], A[..., :1])[:2], {"decompose", "solve", "solve_pullback"}),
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


def test_self_check_runs_once_for_each_dtype(host):
    state = torch.get_rng_state()
    torch.func.vmap(torch.func.grad(lambda A: fq.qr(A).Q.sum()))(random(2, 3, 2))
    assert outcome() == {"passed": ["torch.float64"], "failure": None}
    assert torch.equal(torch.get_rng_state(), state)
    teams = {(launch.kernel, launch.plan.block_per_problem) for launch in host.launches}
    assert teams == {(kernel, block) for kernel, _ in teams for block in (False, True)}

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
    def prepare(kernel, arguments, correct=cuda.prepare):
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

"""Each kernel against the portable path: on the host, also under sanitizers, and on any GPU."""

from platform import machine

import pytest
import torch
from structured import deficient
from support import assert_near, eps

from tests.backends.cuda.host import CRAMPED, DTYPES, host_as_gpu
from torch_fullqr._backends import native, portable, signatures
from torch_fullqr._backends.cuda import launch as cuda
from torch_fullqr._backends.cuda.samples import mismatch, samples, solver_samples
from torch_fullqr._base.tolerances import pivot_tolerance

pytestmark = pytest.mark.slow  # compiles the host run
SHAPES = [(1, 1), (3, 3), (4, 1), (1, 4), (2, 5), (6, 6), (7, 7), (13, 5), (5, 13), (3, 70)]
FIT_KERNELS = {"evaluate", "linearize", "advance", "minimize"}


@pytest.fixture
def host():
    with host_as_gpu() as host:
        yield host


@pytest.fixture(params=["host", "gpu"])
def where(request):
    if request.param == "host":
        request.getfixturevalue("host")
        return "cpu"
    if not (torch.cuda.is_available() and cuda.extension):
        pytest.skip("needs a GPU and the CUDA kernels")
    return "cuda"


def launch(kernel, arguments, where, layout=lambda X: X):
    moved = [layout(a.resolve_conj().to(where)) if torch.is_tensor(a) else a for a in arguments]
    return cuda.prepare(kernel, moved)(moved)


def check(problems, where, **options):
    for kernel, arguments in problems:
        results = launch(kernel, arguments, where, **options)
        assert mismatch(kernel, arguments, results) is None, kernel.name


def one_of_each(problems):
    return dict(problems).items()


def test_every_kernel_has_samples(host):
    sampled = {kernel.name for kernel, _ in samples(torch.float32, 1, 3, 2)}
    assert sampled == set(portable.PATHS["portable"])
    sampled |= {kernel.name for kernel, _ in solver_samples(torch.float32, 3, 2)}
    assert sampled | FIT_KERNELS == set(host.kernels)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_matches_the_portable_path(where, dtype, shape):
    check(samples(dtype, 3, *shape), where)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("shape", [(3, 2), (12, 5), (20, 17)], ids=str)
def test_solvers_match_those_of_the_cpu(where, dtype, shape):
    check(solver_samples(dtype, *shape), where)


def test_multiply_adds_are_fused(where):
    if where == "cpu" and native.INSTRUCTION_SETS.keys() == {"baseline"} and machine() == "x86_64":
        pytest.skip("this processor cannot fuse them")
    e = 2.0**-13
    A, B = torch.tensor([[1, 1 + e]]), torch.tensor([[-1], [1 - e]])
    assert launch(signatures.MATMUL, (A, B), where)[0] == -e * e


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_largest_matrices(where, dtype):
    check(one_of_each(samples(dtype, 1, 256, 32)), where)


@pytest.mark.parametrize("shape", [(3, 2), (9, 5)], ids=str)
@pytest.mark.parametrize(
    "layout",
    [
        lambda X: X.mT.contiguous().mT,
        lambda X: X.repeat_interleave(2, -1).repeat_interleave(3, -2)[..., ::3, ::2],
        lambda X: X.repeat_interleave(2, 0)[::2],
    ],
    ids=["by columns", "gaps", "batch gaps"],
)
def test_strides(where, shape, layout):
    check(samples(torch.complex64, 2, *shape), where, layout=layout)


@pytest.mark.parametrize(("batch", "shape", "team"), [(1100, (2, 2), 4), (35, (60, 12), 64)])
def test_teams_stride_through_the_batch(host, batch, shape, team):
    check([next(samples(torch.float64, batch, *shape))], "cpu")
    plan = host.launches[0].plan
    assert plan.team == team
    assert plan.blocks * plan.threads // team < batch


def test_skipped_problems_are_left_unwritten(where, monkeypatch):
    monkeypatch.setattr(native, "_new", lambda X, size, *_: X.new_full(size, 7))
    A = torch.arange(5.0, device=where).view(5, 1, 1)
    (C,) = cuda.prepare(signatures.MATMUL, (A, A), (A == 1) | (A == 2))((A, A))
    assert C.flatten().tolist() == [0, 7, 7, 9, 16]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_workspace_in_scratch_memory(host, dtype):
    host.device = CRAMPED
    check(one_of_each(samples(dtype, 5, 40, 13)), "cpu")
    assert {"qr", "qr_pullback"} <= {x.kernel for x in host.launches if x.plan.scratch_bytes}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(4, 3), (19, 6)], ids=str)
def test_rare_branches_are_taken_by_the_whole_team(where, dtype, shape):
    _, (A, *_) = next(samples(dtype, 5, *shape))
    limits = torch.finfo(dtype)
    A[0] *= limits.tiny**0.75
    A[1] *= limits.max**0.75
    A[2, :, 1] = 0
    A[3] = torch.eye(*shape)
    A[4, 1, 1] = torch.inf
    results = launch(signatures.QR, (A, "complete", signatures.Signs.SMOOTH), where)
    for i in range(4):
        assert (
            mismatch(
                signatures.QR, (A[i], "complete", signatures.Signs.SMOOTH), [X[i] for X in results]
            )
            is None
        )
    assert results[0][4].isnan().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("shape", [(5, 4), (4, 6), (12, 7)], ids=str)
def test_deficient_rank(where, dtype, shape):
    with torch.device("cpu"):
        A = torch.stack([*deficient(*shape, dtype).values()])
        V = torch.randn_like(A).to(where)
    Q, R, LU = launch(signatures.QR, (A, "complete", signatures.Signs.SMOOTH), where)
    arguments = Q, R, LU, V @ R.mH, Q.mH @ V, pivot_tolerance(dtype)  # of the loss <V, Q R>
    assert_near(launch(signatures.QR_PULLBACK, arguments, where)[0], V, 500 * eps(dtype))
    arguments = A, None, True, pivot_tolerance(dtype), 0.0, 0.0
    expected = portable.PATHS["portable"]["pivots"](*arguments)[1]
    assert torch.equal(launch(signatures.PIVOTS, arguments, where)[1].cpu(), expected)


@pytest.mark.parametrize("shape", [(3, 2), (9, 5)], ids=str)
def test_results_do_not_depend_on_the_batch(where, shape):
    for kernel, arguments in one_of_each(samples(torch.float32, 4, *shape)):
        last = [a[-1:] if torch.is_tensor(a) else a for a in arguments]
        together, alone = launch(kernel, arguments, where), launch(kernel, last, where)
        assert all(torch.equal(X[-1:], Y) for X, Y in zip(together, alone, strict=True))

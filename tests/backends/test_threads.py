"""The kernels borrow the threads of whichever OpenMP runtime torch has loaded."""

import ctypes.util
import sys

import pytest
from support import run_python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

PRELUDE = """
import ctypes, os, signal, time
# A thread that waits must not seem to work.
os.environ.update(OMP_WAIT_POLICY="passive", KMP_BLOCKTIME="0", OPENBLAS_NUM_THREADS="1")
import torch
torch.set_num_threads(2)
torch.ones(10**6).sin()  # starts the pool

def tasks():
    return set(os.listdir("/proc/self/task"))

def elsewhere():
    return time.process_time() - time.thread_time()

def is_shared(shape, patience=5):
    '''Whether other threads get work, before this one has done so many seconds of it.'''
    A = torch.randn(shape, dtype=torch.float64)
    enough, end = elsewhere() + 0.05, time.thread_time() + patience
    while True:
        Q, R = fq.qr(A)
        if (shared := elsewhere() > enough) or time.thread_time() > end:
            assert (Q @ R - A).abs().max() < 1e-12
            return shared

SHAPES = (20000, 12, 8), (60, 150, 100), (1, 1200, 600)  # lanes, columns, and one shared matrix
"""


def test_a_matrix_that_fits_one_cache_is_not_shared():
    run_python(PRELUDE + "import torch_fullqr as fq\nassert not is_shared((1, 100, 100), 0.5)")


def test_the_kernels_use_torchs_threads_and_start_none():
    run_python(
        PRELUDE
        + """
before = tasks()
import torch_fullqr as fq
assert fq.backend_info()["threads"] == 2
for shape in SHAPES:
    assert is_shared(shape), shape
assert tasks() == before
"""
    )


@pytest.mark.parametrize("name", ["omp", "iomp5"])
def test_a_preloaded_runtime_serves_as_well(name, monkeypatch):
    if not (library := ctypes.util.find_library(name)):
        pytest.skip(f"needs lib{name}")
    monkeypatch.setenv("LD_PRELOAD", library)
    run_python(
        PRELUDE
        + """
before = tasks()
import torch_fullqr as fq
for shape in SHAPES:
    assert is_shared(shape), shape
assert tasks() == before
if os.fork() == 0:
    signal.alarm(60)
    torch.set_num_threads(2)
    os._exit(not is_shared(SHAPES[0]))
assert os.wait()[1] == 0
"""
    )


def test_without_a_runtime_there_is_one_thread():
    run_python(
        PRELUDE
        + f"""
library = ctypes.CDLL({ctypes.util.find_library("m")!r})  # which links none
ctypes.CDLL = lambda name: library
import torch_fullqr as fq
assert fq.backend_info()["compiled"] and fq.backend_info()["threads"] == 1
for shape in SHAPES:
    assert not is_shared(shape, patience=0.2), shape
"""
    )


@pytest.mark.parametrize("threads", [8, 64])
def test_a_large_pool_is_kept_and_gives_the_same_values(threads):
    run_python(
        PRELUDE
        + f"threads = {threads}"
        + """
from concurrent.futures import ThreadPoolExecutor
import torch_fullqr as fq
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)

def factor(*shape):
    A = torch.randn(shape, requires_grad=True)
    def call():
        Q, R = fq.qr(A)
        X = fq.lstsq(A, A.detach()[..., :2].sin()).solution
        return Q, R, X, torch.autograd.grad(Q.sum() + R.sum() + X.sum(), A)
    return call

def fit(count, points):
    x = torch.linspace(0, 5, points)
    y = 2 * torch.exp(-1.3 * x) + 0.3 + 0.01 * torch.randn(count, points)
    return lambda: fq.fit(fq.bases.exponentials(True, count=1), x, y, [1.0]).alpha

# From fewer problems than threads, each alone or shared, to many more.
calls = [factor(batch, 8, 4) for batch in (64, 256, 1024, 20000)]
calls += [factor(3, 90, 60), factor(70, 90, 60), factor(1, 600, 200), factor(2, 9000, 30)]
calls += [fit(5, 2000), fit(3000, 50), fit(1, 100_000)]
torch.set_num_threads(1)
right = [call() for call in calls]
torch.set_num_threads(threads)
large = torch.ones(threads << 16)

def check():
    large.add_(1)
    before = tasks()
    for call, expected in zip(calls, right):
        torch.testing.assert_close(call(), expected, rtol=1e-9, atol=1e-10)
        large.add_(1)
        assert tasks() == before

check()

# A new thread has OpenMP's default count until torch gives it its own.
def first_call():
    before = tasks()
    fq.qr(A)
    return len(tasks() - before)

A = torch.randn(1024, 8, 4)
with ThreadPoolExecutor(1) as pool:
    assert pool.submit(first_call).result() == threads - 1
"""
    )


def test_a_call_inside_a_parallel_region_has_one_thread():
    run_python(
        PRELUDE
        + """
import torch_fullqr as fq
runtime, found, seen = ctypes.CDLL(None), [], set()
inputs = [torch.randn(shape, dtype=torch.float64) for shape in SHAPES]
right, before = [fq.qr(A).R for A in inputs], tasks()

@ctypes.CFUNCTYPE(None, ctypes.c_void_p)
def work(_):
    if runtime.omp_get_thread_num() == 1:
        runtime.omp_set_nested(1)
        try:
            found.extend(fq.qr(A).R for A in inputs)
        finally:
            found.append(None)
    while not any(R is None for R in found):
        seen.update(tasks())

runtime.GOMP_parallel(work, None, 0, 0)
torch.testing.assert_close(found[:-1], right, rtol=1e-10, atol=1e-10)
assert seen <= before
"""
    )

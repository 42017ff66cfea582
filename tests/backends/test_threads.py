"""The kernels borrow the threads of whichever OpenMP runtime torch has loaded."""

import ctypes.util
import sys

import pytest
from support import run_python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

PRELUDE = """
import ctypes, os, time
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


def test_llvms_runtime_serves_as_well():
    if not (library := ctypes.util.find_library("omp")):
        pytest.skip("needs LLVM's libomp")
    run_python(
        PRELUDE
        + f"""
before, torch._C.__file__ = tasks(), {library!r}
import torch_fullqr as fq
for shape in SHAPES:
    assert is_shared(shape), shape
assert len(tasks() - before) == 1  # the worker of that runtime
"""
    )


def test_without_a_runtime_there_is_one_thread():
    run_python(
        PRELUDE
        + f"""
torch._C.__file__ = {ctypes.util.find_library("m")!r}  # a library that links none
import torch_fullqr as fq
assert fq.backend_info()["compiled"] and fq.backend_info()["threads"] == 1
for shape in SHAPES:
    assert not is_shared(shape, patience=0.2), shape
"""
    )

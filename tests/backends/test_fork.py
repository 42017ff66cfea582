"""The child of a fork has none of the parent's threads, and must not wait for them."""

import sys

import pytest
from support import run_python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

PRELUDE = """
import multiprocessing, os, signal, traceback
os.environ.update(OMP_WAIT_POLICY="passive", OPENBLAS_NUM_THREADS="1")
import torch, torch_fullqr as fq
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
torch.set_num_threads(3)
x = torch.linspace(0, 5, 50)
y = 2 * torch.exp(-1.3 * x) + 0.3 + 0.01 * torch.randn(1000, 50)  # large enough for torch's threads
many, one = torch.randn(2048, 8, 4), torch.randn(600, 200)
layer = fq.VarPro(torch.nn.Sequential(torch.nn.Linear(200, 80), torch.nn.Tanh()), ridge=1e-3)

def job():
    results = [fq.fit(fq.bases.exponentials(True, count=1), x, y).alpha_stderr, one.T @ one]
    for A in many, one:
        A = A.detach().requires_grad_()
        loss = fq.qr(A).Q.sin().sum() + fq.lstsq(A, A[..., 0].cos()).solution.sum()
        results += torch.autograd.grad(loss, A)
    results += torch.autograd.grad(layer(one, one[:, :1].sin()).loss, list(layer.parameters()))
    return [X.detach().numpy() for X in results]

def check(found):
    torch.testing.assert_close(found, right, rtol=1e-9, atol=1e-10)

def in_child(function):
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            function()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""


def test_children_get_the_parents_answers_and_the_parent_keeps_its_threads():
    run_python(
        PRELUDE
        + """
from concurrent.futures import ThreadPoolExecutor
right = job()

def child():
    assert torch.get_num_threads() == 1
    check(job())
    in_child(lambda: check(job()))
    with ThreadPoolExecutor(2) as threads:
        for found in [threads.submit(job), threads.submit(job)]:
            check(found.result())

before = set(os.listdir("/proc/self/task"))
in_child(child)
check(job())
assert set(os.listdir("/proc/self/task")) == before and torch.get_num_threads() == 3

with multiprocessing.get_context("fork").Pool(1) as pool:
    check(pool.apply_async(job).get(60))
with ThreadPoolExecutor(1) as pool:
    pool.submit(lambda: (job(), in_child(child))).result()
"""
    )


def test_the_first_call_may_be_the_childs():
    run_python(PRELUDE + "assert len(os.listdir('/proc/self/task')) >= 3\nin_child(job)")


def test_the_child_of_a_process_without_threads_keeps_the_count():
    run_python(
        """
import os, signal
os.environ.update(OMP_NUM_THREADS="2", MKL_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1")
os.environ.update(MKL_DYNAMIC="false")  # or MKL would cap the count at the number of cores
import torch, torch_fullqr as fq
assert len(os.listdir("/proc/self/task")) == 1
if os.fork() == 0:
    signal.alarm(60)
    fq.qr(torch.randn(20000, 12, 8))
    os._exit(torch.get_num_threads() != 2 or len(os.listdir("/proc/self/task")) < 2)
assert os.wait()[1] == 0
"""
    )


def test_without_the_extension_the_child_has_one_thread():
    run_python(
        "import sys\nsys.modules['torch_fullqr._C'] = None"
        + PRELUDE
        + """
def child():
    assert torch.get_num_threads() == 1
    check(fq.qr(many).R)

right = fq.qr(many).R
in_child(child)
assert torch.get_num_threads() == 3
"""
    )


def test_a_child_that_any_thread_forked_can_be_interrupted():
    run_python(
        PRELUDE
        + """
import threading, time
from concurrent.futures import ThreadPoolExecutor

def child():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    A, B = one.expand(10**5, -1, -1), one[:, :1].expand(10**5, -1, -1)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.monotonic()
    try:
        fq.lstsq(A, B)
    except KeyboardInterrupt:
        assert time.monotonic() - start < 5
    else:
        raise AssertionError("not interrupted")

with ThreadPoolExecutor(1) as pool:
    pool.submit(in_child, child).result()
"""
    )

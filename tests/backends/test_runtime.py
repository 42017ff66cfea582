import platform
import re
import shutil
import subprocess
import sys

import pytest
import torch
from support import assert_near, peak_growth, randn, run_python

import torch_fullqr as fq
from torch_fullqr._backends import native
from torch_fullqr._backends.select import force

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@linux_only
@pytest.mark.parametrize(
    "call",
    [
        "fq.geqrf(A)",
        "fq.compact_wy(A)",
        "fq.qr(A)",
        "[fq.ormqr(*fq.geqrf(A), B)]",
        "fq.lstsq(A, B)[:2]",
        "[fq.project(A, B), fq.pinv(A)]",
    ],
)
@pytest.mark.slow
def test_a_million_rows_take_memory_in_proportion(call):
    setup = "A, B = (torch.randn(10**6, n, requires_grad=True) for n in (16, 3))"
    growth = peak_growth(setup, f"sum(X.sum() for X in {call}).backward()")
    assert growth < 16 * (10**6 * 16 * 4)


@linux_only
@pytest.mark.slow
def test_after_a_large_call_freed_tensors_still_go_back_to_the_system():
    printed = run_python(
        """
        import torch, torch_fullqr as fq
        resident = lambda: int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0])
        A = torch.ones(100_000, 8, 4)
        factors = fq.qr(A)
        before = resident()
        tensors = [torch.ones(2**21) for _ in range(32)]  # 8 MiB each
        del tensors[:-1]
        print((resident() - before) >> 10)
        """
    )
    assert int(printed) < 32


def test_a_q_that_cannot_fit_raises_at_once(path):
    with pytest.raises(torch.OutOfMemoryError, match=r"\(4000000, 4000000\).*ormqr"):
        fq.full_qr(torch.ones(4 * 10**6, 1, device="cpu"))


@linux_only
@pytest.mark.slow
def test_a_failed_allocation_on_any_thread_is_an_error():
    printed = run_python(
        """
        import ctypes, resource, torch, torch_fullqr as fq
        from torch_fullqr._backends import select, signatures
        torch.set_num_threads(2)
        ctypes.CDLL(None).mallopt(-3, 4096)  # M_MMAP_THRESHOLD: every buffer is a new mapping
        A = torch.ones(1500, 1500).add_(1).double()  # starts the threads
        X = A[:300, :300]
        fq.apply_wy(X[:, :2], X[:2, :2], X)
        limits, outcomes = resource.getrlimit(resource.RLIMIT_AS), set()
        for room in range(17_000, 20_000, 100):  # KiB: from less than the result on
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + 1024 * room, limits[1]))
            try:
                select.run(signatures.MATMUL, (A[:, :256], A[:256]))
                outcomes.add("done")
            except (MemoryError, RuntimeError) as error:
                outcomes.add(type(error).__name__)
            resource.setrlimit(resource.RLIMIT_AS, limits)
        print(*sorted(outcomes))
        """
    )
    assert printed.split() == ["MemoryError", "RuntimeError", "done"]


@linux_only
@pytest.mark.parametrize("team", ["lanes", "columns"])
def test_offsets_beyond_32_bits(team):
    # Pages that are never touched take no memory.
    storage = torch.empty(2**31 + 64, device="cpu")
    for strides in [(2**31 + 8, 2, 1), (2, 2**30 + 8, 1), (3, 1, 2**31 + 8)]:
        A = storage.as_strided((2, 3, 2), strides).normal_()
        with force(team):
            assert_near(fq.qr(A).R, torch.linalg.qr(A).R, 1e-5)


@pytest.mark.parametrize("shape", [(5000, 8, 4), (5, 90, 60), (1, 400, 200)])
def test_threads_do_not_change_the_result(shape):
    A, before = randn(*shape).requires_grad_(), torch.get_num_threads()
    results = []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            Q, R = fq.full_qr(A)
            results.append((Q, R, *torch.autograd.grad((Q, R), A, (Q.detach() + 1, R.detach()))))
            assert fq.backend_info()["threads"] == threads
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(results[1:], [results[0]] * 2, rtol=1e-10, atol=1e-10)


def test_the_kernels_are_built():
    info = fq.backend_info()
    assert info["compiled"], info["load_error"]
    assert info["instruction_set"] == info["instruction_sets"][0]


@pytest.mark.slow
@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("objdump"), reason="needs x86-64 and objdump"
)
def test_the_kernels_leave_the_x87_registers_alone():
    # MMX shares them, so that the process's next long double would be NaN.
    command = ["objdump", "--disassemble", "--no-show-raw-insn", native.extension.__file__]
    code = subprocess.check_output(command)
    assert b"%xmm" in code
    assert len(re.findall(rb"%mm[0-7]", code)) == 0


@pytest.mark.slow
def test_without_the_extension_it_works_and_warns_once():
    printed = run_python(
        """
        import sys, warnings
        sys.modules["torch_fullqr._C"] = None
        import torch, torch_fullqr as fq
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for m in (4, 5):
                A = torch.randn(m, 3, dtype=torch.float64, requires_grad=True)
                assert torch.autograd.gradcheck(fq.full_qr, A)
                torch.testing.assert_close(fq.pinv(A), torch.linalg.pinv(A))
        print(len(caught), "did not load" in str(caught[0].message), fq.backend_info()["compiled"])
        """
    )
    assert printed.split() == ["1", "True", "False"]


@pytest.mark.slow
def test_import_and_eager_use_load_nothing_heavy():
    printed = run_python(
        """
        import sys, torch
        before = set(sys.modules)
        import torch_fullqr as fq
        A = torch.randn(4, 3, requires_grad=True)
        fq.lstsq(A, fq.full_qr(A).Q).solution.sum().backward()
        heavy = ("torch._dynamo", "torch.distributed", "sympy", "matplotlib", "scipy")
        print([m for m in set(sys.modules) - before if m.startswith(heavy) or "distributed" in m])
        """
    )
    assert printed.strip() == "[]"

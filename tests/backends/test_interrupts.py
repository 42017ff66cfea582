"""Python's signal handlers run in the middle of a kernel, and what they raise ends it."""

import signal
import sys
import time
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from support import assert_near, randn

import torch_fullqr as fq
from torch_fullqr._backends import native, select, signatures

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="uses timers")]


@pytest.fixture(autouse=True, params=[1, 2], ids=["alone", "shared"])
def on_cpu_threads(request, seeded_on_device):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    with torch.device("cpu"):
        yield
    torch.set_num_threads(before)


@contextmanager
def handling(handler, delay):
    """Signals after each `delay` seconds of a kernel. `handler` gets the time since its start."""
    prepare, starts = native.prepare, []

    def signalled(*arguments):
        run = prepare(*arguments)

        def timed(arguments):
            if starts:  # the handler's own
                return run(arguments)
            starts.append(time.monotonic())
            signal.setitimer(signal.ITIMER_REAL, delay)
            try:
                return run(arguments)
            finally:
                starts.clear()
                signal.setitimer(signal.ITIMER_REAL, 0)

        return timed

    def handle(*_):
        if starts:
            handler(time.monotonic() - starts[0])
            signal.setitimer(signal.ITIMER_REAL, delay)

    before = signal.signal(signal.SIGALRM, handle)
    try:
        with pytest.MonkeyPatch.context() as patch, select.force():  # which forgets the plans
            patch.setattr(native, "prepare", signalled)
            yield
    finally:
        signal.signal(signal.SIGALRM, before)


def costly(alpha, x):
    column = torch.exp(-alpha[0] * x)
    for _ in range(100):
        column = column + 1e-3 * torch.lgamma(2 + column)
    return column[:, None]


def fits(count, points):
    x = torch.linspace(0, 5, points, dtype=torch.float64)
    y = torch.exp(-x) + 0.1 * randn(count, points)
    return lambda: fq.fit(costly, x, y, [30.0], tol=0)


def one_slow_fit():
    """The first thread is soon done with its own, and waits for the second."""
    x = torch.linspace(0, 5, 20_000, dtype=torch.float64)
    y = torch.stack([x * torch.nan, torch.exp(-x) + 0.1 * randn(len(x))])
    return lambda: fq.fit(costly, x, y, [30.0], tol=0)


def long_product():
    A = randn(1, 1).expand(64, 10**8)
    return lambda: select.run(signatures.MATMUL, (A, A.mT))


def solves(batch, m, n):
    A, B = (torch.randn(m, columns).expand(batch, m, columns) for columns in (n, 1))
    return lambda: fq.lstsq(A, B)


# Each would take many seconds, in one kernel.
LONG = {
    "one fit": lambda: fits(1, 100_000),
    "one slow fit of two": one_slow_fit,
    "many fits": lambda: fits(4000, 50),
    "small matrices": lambda: solves(5 * 10**6, 80, 8),
    "large matrices": lambda: solves(10**4, 500, 300),
    "one matrix": lambda: partial(fq.pivoted_qr, randn(5000, 5000), "r"),
    "one long product": long_product,
}


@pytest.mark.parametrize("name", LONG)
def test_an_interrupt_ends_a_long_call(name):
    call, signalled = LONG[name](), []

    def interrupt(elapsed):
        signalled.append(time.monotonic() - elapsed)
        raise KeyboardInterrupt

    with handling(interrupt, 0.3), pytest.raises(KeyboardInterrupt):
        call()
    assert time.monotonic() - signalled[0] < 3
    Q, R = fq.qr(A := randn(600, 200))
    assert_near(Q @ R, A, 1e-13)


@pytest.mark.parametrize("shape", [(1, 1500, 1000), (100, 300, 200)])
def test_a_handler_may_return_and_may_call_kernels(shape):
    A, others = randn(*shape), [randn(700, 400), randn(3000, 8, 4)]
    right, found = [fq.qr(X) for X in (A, *others)], []
    with handling(lambda _: found.append([fq.qr(X) for X in others]), 0.001):
        # A handler that only ran after the kernel would run once.
        for _ in range(50):
            found.clear()
            torch.testing.assert_close(fq.qr(A), right[0], rtol=0, atol=0)
            if len(found) > 1:
                break
    assert len(found) > 1
    torch.testing.assert_close(found, [right[1:]] * len(found), rtol=0, atol=0)

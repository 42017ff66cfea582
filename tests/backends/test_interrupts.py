"""Python's signal handlers run in the middle of a kernel, and what they raise ends it."""

import signal
import sys
import time
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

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
def handling(handler):
    """Signals throughout each kernel. `handler` gets the times of its start and of each handling.

    Python would handle all the signals of a kernel that does not poll as one, after its end.
    """
    prepare, times, delay = native.prepare, [], 0.05

    def signalled(*arguments):
        run = prepare(*arguments)

        def timed(arguments):
            if times:  # the handler's own
                return run(arguments)
            times.append(time.monotonic())
            signal.setitimer(signal.ITIMER_REAL, delay)
            try:
                return run(arguments)
            finally:
                times.clear()
                signal.setitimer(signal.ITIMER_REAL, 0)

        return timed

    def handle(*_):
        if times:
            times.append(time.monotonic())
            handler(times)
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
    x = torch.linspace(0, 5, 100_000, dtype=torch.float64)
    y = torch.stack([x * torch.nan, torch.exp(-x) + 0.1 * randn(len(x))])
    return lambda: fq.fit(costly, x, y, [30.0], tol=0)


def long_product():
    A = randn(1, 1).expand(64, 10**8)
    return lambda: select.run(signatures.MATMUL, (A, A.mT))


def solves(batch, m, n):
    A, B = (torch.randn(m, columns).expand(batch, m, columns) for columns in (n, 1))
    return lambda: fq.lstsq(A, B)


# Each would take seconds, in one kernel.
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
    call, gaps = LONG[name](), []

    def interrupt(times):
        if len(times) > 4:
            gaps.extend(after - before for before, after in pairwise(times))
            raise KeyboardInterrupt(time.monotonic())

    with handling(interrupt), pytest.raises(KeyboardInterrupt) as raised:
        call()
    assert max(*gaps, time.monotonic() - raised.value.args[0]) < 2
    Q, R = fq.qr(A := randn(600, 200))
    assert_near(Q @ R, A, 1e-13)


@pytest.mark.parametrize("shape", [(2000, 1500), (200, 300, 200)])
def test_a_handler_may_return_and_may_call_kernels(shape):
    others, handled = [randn(700, 400), randn(3000, 8, 4)], []

    def handler(times):
        handled.append(len(times) - 1)
        torch.testing.assert_close([fq.qr(X) for X in others], theirs, rtol=0, atol=0)

    theirs = [fq.qr(X) for X in others]
    for scale in (1, 2, 4, 8):  # until the kernel lasts long enough
        A = randn(scale * shape[0], *shape[1:])
        with handling(handler):
            found = fq.qr(A)
        torch.testing.assert_close(found, fq.qr(A), rtol=0, atol=0)
        if 2 in handled:
            break
    assert 2 in handled

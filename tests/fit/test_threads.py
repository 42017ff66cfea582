"""A fit shares no state with other threads, and leaves that of the process as it was."""

import contextlib
import multiprocessing
import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays, same_fit, unrecordable
from support import run_python
from torch.autograd import forward_ad

import torch_fullqr as fq
from torch_fullqr._base import precision, torch_private
from torch_fullqr._fit import device_check

WAIT = 60  # seconds, after which a test fails rather than hangs
SHIFTED = X + 1  # from which a built-in basis takes an origin, and so needs derivatives for errors


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result(WAIT)


def together(*functions):
    with ThreadPoolExecutor(len(functions)) as pool:
        return [job.result(WAIT) for job in [pool.submit(function) for function in functions]]


@contextlib.contextmanager
def paused(function):
    """Runs `function(pause)` in a thread, and the block while that is in its first `pause()`."""
    entered, may_leave = threading.Event(), threading.Event()

    def pause():
        entered.set()
        assert may_leave.wait(WAIT)

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(function, pause)
        try:
            assert entered.wait(WAIT)
            yield job
        finally:
            may_leave.set()
        job.result(WAIT)


def calling(action, basis=unrecordable):
    """The basis, with an action at each of its calls."""
    return lambda a, x: (action(), basis(a, x))[1]


def reaches_kernels():
    graphs = []
    torch.compiler.reset()
    torch.compile(lambda t: t.sin(), backend=lambda graph, _: graphs.append(graph) or graph)(X)
    return bool(graphs)


def in_numpy(a, x):
    return np.column_stack([np.exp(-np.outer(x, a)), np.ones_like(x)])


@pytest.mark.parametrize("basis", [decays, unrecordable])
def test_fits_in_lockstep(basis):
    y, barrier = noisy_decays(2), threading.Barrier(3, timeout=WAIT)
    expected = fq.fit(basis, X, y, START)
    lockstep = calling(barrier.wait, basis)
    fq.fit(calling(lambda: None, basis), X, y, START)  # so that all find the same in the caches
    for result in together(*[lambda: fq.fit(lockstep, X, y, START)] * 3):
        same_fit(result, expected, rtol=0)


def test_many_kinds_of_fit_at_once():
    def job(basis, **options):
        y = data.clone().requires_grad_(basis is not in_numpy)
        result = fq.fit(basis, SHIFTED, y, START, **options)
        gradient = torch.autograd.grad(result.alpha.sum(), y) if y.requires_grad else ()
        return result.coefficients_stderr, *result.confidence_band(X), *gradient

    data = noisy_decays(2)
    jobs = [lambda basis=basis: job(basis) for basis in (DECAYS, decays, unrecordable, in_numpy)]
    jobs += [lambda: job(DECAYS, starts=3), lambda: job(unrecordable, loss="huber")]
    torch.testing.assert_close(together(*jobs * 2), [job() for job in jobs] * 2)


def test_a_model_may_wait_for_a_fit_and_a_jvp_in_another_thread():
    def others():
        close(torch.func.jvp(torch.sin, (X,), (X,))[1], X * X.cos())
        same_fit(fq.fit(DECAYS, SHIFTED, y, START), expected, rtol=0)

    y = noisy_decays(2)
    expected = fq.fit(DECAYS, SHIFTED, y, START)
    same_fit(fq.fit(calling(lambda: in_a_thread(others)), SHIFTED, y, START), expected)


def by_jvp(pause):
    return torch.func.jvp(lambda t: (pause(), t.sin())[1], (X,), (X,))[1]


def by_dual_level(pause):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(X, X)
        pause()
        return forward_ad.unpack_dual(dual.sin()).tangent


@pytest.mark.parametrize("forward_mode", [by_jvp, by_dual_level])
@pytest.mark.parametrize("basis", [DECAYS, unrecordable])
def test_a_fit_during_another_threads_forward_mode(basis, forward_mode):
    y = noisy_decays(2)
    expected = fq.fit(basis, SHIFTED, y, START)
    # Under hooks a fit has no derivatives, so it must know that none is wanted.
    with paused(forward_mode) as other, torch.autograd.graph.save_on_cpu():
        same_fit(fq.fit(basis, SHIFTED, y, START), expected)
    close(other.result(), X * X.cos())


@pytest.mark.parametrize("basis", [DECAYS, unrecordable])
def test_a_dual_level_may_come_and_go_at_any_moment(basis, monkeypatch):
    class Flickering:
        """`forward_ad`, as it looks while another thread enters and leaves its level."""

        _current_level = property(lambda _: choices.choice([-1, 0]))

        def __getattr__(self, name):
            return getattr(forward_ad, name)

    def job():
        result = fq.fit(basis, SHIFTED, y, START)
        (gradient,) = torch.autograd.grad(result.alpha.sum(), y, create_graph=True)
        second = torch.autograd.grad(gradient.square().sum(), y)
        return result.coefficients_stderr, *result.confidence_band(X), gradient, *second

    y, choices = noisy_decays(2).requires_grad_(), random.Random(0)
    expected = job()
    monkeypatch.setattr(torch_private, "forward_ad", Flickering())
    for _ in range(3):
        torch.testing.assert_close(job(), expected)


@pytest.mark.parametrize("basis", [decays, unrecordable])
@pytest.mark.parametrize("varied", ["y", "x", "weights", "bound", "constant"])
def test_a_dual_tensor_still_gives_a_tangent(basis, varied):
    def alpha(t):
        s = dict.fromkeys(["y", "x", "weights", "bound", "constant"], 1) | {varied: t}
        options = {"weights": (1 + X) ** s["weights"], "bounds": (0, s["bound"] * upper)}
        model = lambda a, x: basis(a, s["constant"] * x)  # noqa: E731
        return fq.fit(model, s["x"] * X, y ** s["y"], START, **options).alpha

    y, one, upper = noisy_decays(), torch.ones(()), torch.tensor([0.55, 9])
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(alpha(forward_ad.make_dual(one, one))).tangent
    assert tangent.any()
    close(tangent, torch.autograd.functional.jacobian(alpha, one), atol=1e-12)


def test_other_threads_compile_during_and_after_overlapping_fits():
    def fit(pause):
        return fq.fit(calling(pause, compiled), X, y, START).route

    y, compiled = noisy_decays(), torch.compile(decays, backend="eager")
    stance = torch._dynamo.eval_frame._stance
    with contextlib.ExitStack() as first:
        early = first.enter_context(paused(fit))
        with paused(fit) as late:
            assert reaches_kernels()
            first.close()  # the first to start is the first to end
    assert early.result() == late.result() == "compiled"
    assert torch._dynamo.eval_frame._stance is stance and reaches_kernels()


def test_a_stance_chosen_during_a_fit_stands():
    y = noisy_decays()
    assert reaches_kernels()
    with contextlib.ExitStack() as chosen:
        with paused(lambda pause: fq.fit(calling(pause), X, y, START)):
            chosen.enter_context(torch.compiler.set_stance("force_eager"))
        assert not reaches_kernels()
    assert reaches_kernels()


def test_errors_first_read_by_two_threads():
    def estimate():
        barrier.wait()
        return original()

    y, barrier = noisy_decays(2), threading.Barrier(2, timeout=WAIT)
    result, expected = (fq.fit(DECAYS, SHIFTED, y, START) for _ in range(2))
    original = result._estimate
    object.__setattr__(result, "_estimate", estimate)
    for errors in together(*[lambda: result.coefficients_stderr] * 2):
        close(errors, expected.coefficients_stderr, 0)
    assert len(result._estimated) == 2
    same_fit(fq.FitResult.from_state_dict(result.state_dict()), expected, rtol=0)


def test_two_threads_predict_from_a_model_whose_variable_has_changed():
    def basis(a, x):
        for barrier in barriers:
            barrier.wait()
        return decays(a, scale * x)

    scale, barriers = 1, []
    result = fq.fit(basis, X, noisy_decays(), START)
    expected, scale = result.predict(SHIFTED), 2
    barriers.append(threading.Barrier(2, timeout=WAIT))
    for found in together(*[lambda: result.predict(SHIFTED)] * 2):
        close(found, expected, 0)


def test_two_threads_make_the_first_call_of_a_loaded_numpy_model():
    fitted, pauses = fq.fit(in_numpy, X, noisy_decays(), START), []
    basis = calling(lambda: pauses and pauses.pop()(), lambda a, x: in_numpy(a.copy(), x))
    loaded = fq.FitResult.from_state_dict(fitted.state_dict(), basis)
    with paused(lambda pause: (pauses.append(pause), loaded.predict(X))[1]) as other:
        close(loaded.predict(X), fitted.predict(X), 0)
    close(other.result(), fitted.predict(X), 0)


def test_no_thread_skips_a_check_of_the_device_that_has_not_ended(monkeypatch):
    def check(pause):
        def fit(*arguments, **options):
            device_check.check_device(X, None)  # as any fit does
            callers.add(threading.get_ident())
            pause()
            return exact

        device_check.check_device(X, fit)

    exact = fq.fit(fq.bases.exponentials(), X, torch.exp(-1.5 * X), [1.0])
    record, callers = device_check.cuda_check.Record(), set()
    monkeypatch.setattr(device_check.cuda_check, "records", {X.device: record})
    for name in ("has_teams", "reaches_kernels"):
        monkeypatch.setattr(device_check.availability, name, lambda _: True)
    with paused(check):
        assert not record.fitted
        check(lambda: None)
    assert len(callers) == 2 and record.fitted == {X.dtype}


def process_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        list(warnings.filters),
        np.geterr(),
        forward_ad._current_level,
        torch._functorch.eager_transforms.JVP_NESTING,
        torch.utils._device.CURRENT_DEVICE,
        torch.utils._python_dispatch.is_in_torch_dispatch_mode(),
        torch.get_float32_matmul_precision(),
        torch.is_anomaly_enabled(),
    )


def test_the_state_of_the_process_during_and_after_a_fit(monkeypatch):
    def look():
        seen.append(in_a_thread(process_state))

    def draw(*arguments, original=torch.quasirandom.SobolEngine.draw):
        look()
        return original(*arguments)

    y, seen = noisy_decays(), []
    fq.fit(unrecordable, X, y, START)  # what torch imports for this adds filters of its own
    monkeypatch.setattr(torch.quasirandom.SobolEngine, "draw", draw)
    before = in_a_thread(process_state)
    fq.fit(calling(look), X, y, START, starts=2).confidence_band(X)
    look()
    assert all(state == before for state in seen)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_child_gets_the_precision_back_that_another_thread_held():
    def hold(pause):
        with precision.full_precision():
            pause()

    def child():
        assert torch.get_float32_matmul_precision() == "medium"
        in_a_thread(lambda: hold(lambda: None))  # the lock is free
        assert torch.get_float32_matmul_precision() == "medium"

    worker = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    torch.set_float32_matmul_precision("medium")
    try:
        with paused(hold):
            worker.start()
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        precision._restore_setting("highest", dict.fromkeys(precision.PRECISION_BACKENDS, "none"))
    worker.join(WAIT)
    assert worker.exitcode == 0


@pytest.mark.slow
def test_the_first_fits_of_a_process_in_threads_with_bars():
    printed = run_python("""
        import multiprocessing, threading, torch, torch_fullqr as fq
        from concurrent.futures import ThreadPoolExecutor
        x = torch.linspace(1, 5, 50, dtype=torch.float64)
        y = torch.exp(-1.5 * x) + 0.001 * torch.randn(2, 50)
        bases = [fq.bases.exponentials(), lambda a, x: torch.exp(-a.fmax(a) * x[:, None])] * 2
        job = lambda basis: fq.fit(basis, x, y, [1.0], progress=True).coefficients_stderr
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(job, bases))
        torch.testing.assert_close(found, [job(bases[0])] * 4)
        print(threading.active_count(), multiprocessing.get_start_method(allow_none=True))
    """)
    assert printed.split() == ["1", "None"]

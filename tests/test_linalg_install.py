"""`fq.linalg.install`."""

from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest
import torch
from support import conditioned, randn, run_python
from torch.testing import assert_close

from torch_fullqr import linalg

NAMES = ("householder_product", "lstsq", "pinv", "qr")


def functions(module=torch.linalg):
    return [getattr(module, name) for name in NAMES]


TORCHS, OURS = functions(), functions(linalg)


@pytest.fixture(autouse=True)
def leaves_torch_as_it_was():
    before = dict(vars(torch.linalg))
    yield
    assert vars(torch.linalg) == before


def test_a_context_ends_with_its_block():
    A = conditioned((), 5, 3).requires_grad_()
    with pytest.raises(KeyError), linalg.install():
        assert functions() == OURS
        torch.linalg.qr(A, "complete").Q.sum().backward()  # torch has no such derivative
        raise KeyError
    assert functions() == TORCHS


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
def test_the_last_one_to_end_restores(order):
    installations = [linalg.install() for _ in order]
    for i in order:
        assert functions() == OURS
        installations[i].undo()
        installations[i].undo()
    assert functions() == TORCHS
    with linalg.install():
        installations[0].undo()
        assert functions() == OURS


def test_what_others_assign_stays():
    earlier, later = object(), object()
    torch.linalg.pinv = earlier
    try:
        with linalg.install():
            torch.linalg.qr = later
            with linalg.install():
                assert functions() == [*OURS[:3], later]
        assert functions() == [*TORCHS[:2], earlier, later]
    finally:
        torch.linalg.pinv, torch.linalg.qr = TORCHS[2:]


def test_threads():
    def work(_):
        with linalg.install():
            torch.linalg.qr(torch.eye(3))  # lets other threads run
            return functions() == OURS

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(1000)))


def every_call(A, b):
    return (
        *torch.linalg.qr(A),
        torch.linalg.householder_product(A, b[:3]),
        torch.linalg.pinv(A, atol=1e-9),
        torch.linalg.lstsq(A, b, driver="gelsd").solution,
    )


def test_calls_that_go_on_to_torch_do_not_recurse():
    class Tagged(torch.Tensor):
        pass

    A, b = torch.eye(5, 3, device="cpu"), torch.ones(5, device="cpu")
    A[2, 2] = 0
    expected = every_call(A, b)
    with linalg.install():
        assert_close(every_call(A, b), expected)
        assert_close(every_call(A.as_subclass(Tagged), b), expected)


def test_compile():
    graphs = []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    torch.compiler.reset()
    A, b = conditioned((), 5, 3).cpu(), randn(5).cpu()
    expected = every_call(A, b)
    factors = torch.compile(lambda A: tuple(torch.linalg.qr(A)), fullgraph=True, backend=backend)
    assert_close(factors(A), expected[:2])
    with linalg.install():
        assert_close(factors(A), expected[:2])
        assert_close(torch.compile(every_call, fullgraph=True, backend="aot_eager")(A, b), expected)
    assert_close(factors(A), expected[:2])
    assert ["apply_in_graph" in code for code in graphs] == [False, True]


def test_inside_a_compiled_function():
    def factors(A):
        with linalg.install():
            return torch.linalg.qr(2 * A, "complete").Q

    torch.compiler.reset()
    A = conditioned((), 5, 3).requires_grad_()
    gradients = [
        torch.autograd.grad(f(A).sum(), A)
        for f in (torch.compile(factors, backend="eager"), factors)
    ]
    assert_close(*gradients)


@pytest.mark.slow
def test_torch_does_not_remember_an_installation():
    source = """
        import torch, torch_fullqr as fq
        Q = lambda A: torch.linalg.qr(A).Q
        with fq.linalg.install():
            torch.compile(Q, fullgraph=True, backend="eager")(torch.eye(3))
            listed = torch.overrides.get_overridable_functions()[torch.linalg]
        print(torch.linalg.qr in listed)
    """
    assert run_python(source).strip() == "True"

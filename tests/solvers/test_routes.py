"""Every way to call a solver launches the same kernels, and each problem pays for its own rank."""

import pytest
import torch
from operators import MIXED, OPERATORS, each_of, with_dependent_row
from support import randn
from torch.func import vmap
from torch.testing import assert_close

import torch_fullqr as fq

SOLVERS = "lstsq", "pinv", "project", "null_space", "lse", "lse_ex", "glm", "glm_ex"
ROWS = [op for op in OPERATORS + MIXED if op.name.split("-")[0] in SOLVERS]


@pytest.fixture(autouse=True)
def on_the_cpu(seeded_on_device):
    with torch.device("cpu"):
        yield


def exported(function, inputs):
    class Model(torch.nn.Module):
        def forward(self, *inputs):
            return function(*inputs)

    return torch.export.export(Model(), tuple(inputs)).module()


def compiled(function, inputs):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="aot_eager")


def launches(function, inputs, launched):
    """Those without a gradient, forward with one, and backward. Then the results."""
    found, leaves = [], [X.clone().requires_grad_() for X in inputs]

    def watched(function, *arguments):
        launched.clear()
        results = function(*arguments)
        found.append(list(launched.sizes))
        return results

    watched(function, *inputs)
    outputs = watched(function, *leaves)
    return found, outputs, watched(torch.autograd.grad, sum(X.sin().sum() for X in outputs), leaves)


@each_of(ROWS)
@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(lambda function, _: vmap(function), id="vmap"),
        pytest.param(compiled, marks=pytest.mark.slow),
        pytest.param(exported, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_are_those_of_eager_mode(op, transform, launched):
    inputs = op.sample(batch=(5,))
    expected, *results = launches(op.smooth, inputs, launched)
    found, *others = launches(transform(op.smooth, inputs), inputs, launched)
    assert all(expected) and found == expected
    assert_close(others, results)


CALLS = {
    "lstsq": lambda A, b: fq.lstsq(A.mT, b).solution,
    "wide lstsq": lambda A, b: fq.lstsq(A, b[..., :3]).solution,
    "rtol": lambda A, b: fq.lstsq(A.mT, b, rtol=1e-6).solution,
    "project": lambda A, b: fq.project(A.mT, b),
    "pinv": lambda A, b: fq.pinv(A) * b.unsqueeze(-1),
    "lse": lambda A, b: fq.lse(b.exp().diag_embed(), b, A, A[..., 0]).solution,
    "glm": lambda A, b: fq.glm(A.mT, b.exp().diag_embed(), b).x,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("mapped", [False, True])
def test_one_deficient_matrix_costs_only_its_own_time(name, mapped, launched):
    def function(A, b):
        return ((vmap(CALLS[name]) if mapped else CALLS[name])(A, b),)

    A, b = torch.eye(3, 6) + randn(40, 3, 6) / 10, randn(40, 6) / 10
    regular, *_ = launches(function, (A, b), launched)
    A = with_dependent_row(A, torch.arange(40)[:, None, None] == 7)
    mixed, *_ = launches(function, (A, b), launched)
    for before, after in zip(regular, mixed, strict=True):
        assert len(before) == 1 and before[0][1] == 40
        assert [launch for launch in after if launch[1] != 1] == before


@each_of([op for op in OPERATORS if op.differentiable])
def test_a_call_without_a_gradient_shows_in_the_profiler(op, launched):
    inputs = op.sample()
    op.outputs(*inputs)  # a call that is already planned must show too
    launched.clear()
    with torch.autograd.profiler.profile() as profile:
        op.outputs(*inputs)
    shown = {event.name for event in profile.function_events}
    names = {f"torch_fullqr::{name}" for name in launched}
    assert names <= shown and (names or op.name.startswith("apply_wy"))


@pytest.mark.slow
def test_default_export_keeps_the_kernels_of_linalg(launched):
    def function(A, B, linalg=fq.linalg):
        Q, R = linalg.qr(A)
        product = linalg.householder_product(A, B[..., 0, :] / 4)
        return Q, R, product, linalg.lstsq(A, B).solution

    inputs = randn(20, 6, 3), randn(20, 6, 3)
    (plain, _, backward), *results = launches(exported(function, inputs), inputs, launched)
    assert {"qr", "reflect", "least_squares"} <= {name for name, _ in plain}
    assert {"qr_pullback", "reflect_pullback"} <= {name for name, _ in backward}
    assert_close(results, launches(lambda *X: function(*X, torch.linalg), inputs, launched)[1:])

from functools import cache

import pytest
import torch
from operators import OPERATORS, each_differentiable, each_operator, scalar_loss, with_gradients
from support import DOUBLES, each_dtype, randn
from torch.autograd import forward_ad
from torch.func import grad, hessian, vmap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fullqr as fq
from torch_fullqr._backends.select import force
from torch_fullqr._ops import base, null_space
from torch_fullqr._ops.base import operator
from torch_fullqr._ops.base.arithmetic import Substitute


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def compiled_with_gradients(op, compiled, inputs):
    leaves = [X.detach().requires_grad_(op.differentiable) for X in inputs]
    outputs = compiled(*leaves)
    if not op.differentiable:
        return outputs
    loss = scalar_loss(type(op)(op.name, lambda: outputs, None))()
    return (*outputs, *torch.autograd.grad(loss, leaves))


# Together these call every operator, and between them have each kind of code for inductor to lower.
LOWERED = (
    "full_qr",
    "compact_wy",
    "ormqr",
    "pivoted_qr-complete",
    "lstsq-rtol=0.0001",
    "null_space",
    "lse",
)


@pytest.mark.slow
@each_operator
def test_dynamic_shapes(op):
    backend = "inductor" if op.name in LOWERED else "aot_eager"
    compiled = torch.compile(op.outputs, fullgraph=True, dynamic=True, backend=backend)
    inputs = op.sample((9, 4), batch=(7,))
    assert_close(compiled_with_gradients(op, compiled, inputs), with_gradients(op, inputs))
    inputs = op.sample((11, 5), batch=(8,))
    # The rank that null_space is given here changes with the shape.
    stance = "default" if op.name == "null_space" else "fail_on_recompile"
    with torch.compiler.set_stance(stance):
        assert_close(compiled_with_gradients(op, compiled, inputs), with_gradients(op, inputs))


@each_operator
@pytest.mark.slow
def test_complex_wide_input_compiles(op):
    inputs = op.sample("wide", torch.complex128)
    compiled = torch.compile(op.outputs, fullgraph=True, backend="aot_eager")
    assert_close(compiled_with_gradients(op, compiled, inputs), with_gradients(op, inputs))


@each_differentiable
@pytest.mark.slow
def test_vmap_of_grad_compiles(op):
    inputs, function = op.sample(), vmap(grad(scalar_loss(op)))
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_close(compiled(*inputs), function(*inputs))


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_forward_mode_compiles(backend):
    def derivatives(pinv):
        def function(A):
            with forward_ad.dual_level():
                tangent = forward_ad.unpack_dual(pinv(forward_ad.make_dual(A, A * A))).tangent
            return tangent, torch.func.jvp(pinv, (A,), (A.sin(),))[1]

        return function

    A, compiled = randn(4, 3), torch.compile(derivatives(fq.pinv), fullgraph=True, backend=backend)
    assert_close(compiled(A), derivatives(torch.linalg.pinv)(A))


@each_operator
@pytest.mark.slow
def test_export_keeps_values_and_gradients(op):
    class Model(torch.nn.Module):
        def forward(self, *inputs):
            return op.outputs(*inputs)

    example = tuple(op.sample(batch=(7,)))
    batch = torch.export.Dim("batch", min=3)
    with force():  # clears the plans, so that the exported call is the first
        shapes = (({0: batch},) * len(example),)
        program = torch.export.export(Model(), example, dynamic_shapes=shapes)
    inputs = op.sample(batch=(4,))
    assert_close(compiled_with_gradients(op, program.module(), inputs), with_gradients(op, inputs))


def test_an_exported_program_works_under_torch_func():
    class Loss(torch.nn.Module):
        def __init__(self, qr):
            super().__init__()
            self.qr = qr

        def forward(self, A):
            return self.qr(A)[0].sin().sum()

    program, A = torch.export.export(Loss(fq.qr), (randn(4, 3),)), randn(4, 3)
    assert_close(hessian(program.module())(A), hessian(Loss(torch.linalg.qr))(A))


class Recorder(TorchDispatchMode):
    """Keeps one call of each library operator for each set of options and shapes."""

    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.namespace == "torch_fullqr":
            options = [a.shape[-2:] if torch.is_tensor(a) else a for a in arguments]
            self.calls[(function, *options)] = arguments
        return function(*arguments, **(keywords or {}))


@cache
def recorded(dtype):
    with Recorder() as recorder:
        for op in OPERATORS:
            with_gradients(op, op.sample(dtype=dtype))
        A, B = randn(2, 5, 3, dtype=dtype), randn(2, 5, 2, dtype=dtype)
        for function in (fq.linalg.pinv, lambda A: fq.linalg.lstsq(A, B, driver="gelsd")[0]):
            torch.func.jvp(function, (A,), (A,))
            grad(lambda A, function=function: function(A).real.sum())(A)
        with torch.inference_mode():  # above autograd it calls its successor
            torch.ops.torch_fullqr.linalg_lstsq(A, B, None, "gelsd")
        for op in OPERATORS:
            if op.name in ("lstsq", "lse"):
                inputs = tuple(op.sample(dtype=dtype))
                torch.func.jvp(op.smooth, inputs, inputs)
        # What the rules call, and stored programs may.
        A = randn(5, 3, dtype=dtype).requires_grad_()
        torch.autograd.grad(null_space.basis(A, 2).real.sum(), A)
        fq.lse(A, A.expand(2, -1, -1), A[:1], A[:1])
        fq.linalg.qr(A.triu(), "complete")
        for lower in (False, True):
            Substitute.call(randn(5, 3, dtype=dtype), randn(3, 3, dtype=dtype), lower, lower)
    return recorder


CONSTANTS = {"solve": ("Q", "T", "Z")}


@each_dtype(DOUBLES)
@pytest.mark.parametrize("name", base.OPERATORS)
@pytest.mark.slow
def test_opcheck(name, dtype, path):
    recorder = recorded(dtype)
    calls = [
        (key[0], a) for key, a in recorder.calls.items() if key[0].__name__.split(".")[0] == name
    ]
    assert calls, f"no row of the table reaches {name}"
    # Tracing does not depend on the path, and is slow.
    checks = ["test_schema", "test_faketensor"]
    if path == "portable" and dtype.is_complex:
        checks += ["test_autograd_registration", "test_aot_dispatch_dynamic"]
    constant = issubclass(base.OPERATORS[name], operator.Constant)
    for function, arguments in calls[:3]:
        leaves = [
            a.detach().requires_grad_(not constant) if torch.is_tensor(a) else a for a in arguments
        ]
        for i, argument in enumerate(function._schema.arguments):
            if argument.name in CONSTANTS.get(name, ("regular", "factors", "kept")):
                leaves[i] = leaves[i] if leaves[i] is None else leaves[i].detach()
        torch.library.opcheck(function, leaves, test_utils=checks)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_just_the_operators_that_read_values_are_kept_out_of_cuda_graphs():
    """A meta tensor has no values to read, and is otherwise treated as a GPU's is."""
    waiting = set()
    for (function, *_), arguments in recorded(torch.float64).calls.items():
        name = function.__name__.split(".")[0]
        try:
            base.OPERATORS[name].compute(
                [a.detach().to("meta") if torch.is_tensor(a) else a for a in arguments]
            )
        except (NotImplementedError, RuntimeError):
            waiting.add(name)
    tagged = {
        name
        for name, cls in base.OPERATORS.items()
        if torch.Tag.cudagraph_unsafe in cls.overload.tags
    }
    assert waiting == {"refuse", "linalg_least_squares"}
    # These branch on a status that they hold on the host, or call an operator that waits.
    assert tagged - waiting == {
        *("constrained", "constrained_pullback", "constrained_pushforward"),
        *("linalg_lstsq", "linalg_least_squares_pullback", "linalg_least_squares_pushforward"),
    }
    assert waiting <= tagged


def test_every_operator_is_fit_for_compilation():
    assert all(torch.Tag.pt2_compliant_tag in op.overload.tags for op in base.OPERATORS.values())


@pytest.mark.slow
@pytest.mark.parametrize("function", [lambda A: fq.qr(A).Q, fq.pinv], ids=["qr", "pinv"])
def test_compiled_autograd(function):
    A = torch.randn(6, 4, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(function(A).sin().sum(), A)
    loss = function(A).sin().sum()
    with torch._dynamo.config.patch(compiled_autograd=True):
        torch.compile(lambda: loss.backward(), backend="aot_eager")()
    assert_close(A.grad, expected)

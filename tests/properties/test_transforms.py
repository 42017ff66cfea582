import io
from dataclasses import replace

import pytest
import torch
from operators import (
    OPERATORS,
    each_differentiable,
    each_of,
    each_operator,
    each_regular,
    each_shape,
    scalar_loss,
    with_gradients,
)
from support import DOUBLES, each_dtype, randn
from torch._subclasses import FakeTensorMode
from torch.func import functionalize, grad, jvp, vmap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torch_fullqr as fq
from torch_fullqr._backends.select import force


@each_operator
@each_shape
def test_vmap_equals_a_batch(op, shape):
    inputs = op.sample(shape, batch=(3, 2))
    expected = op.outputs(*inputs)
    assert_close(vmap(vmap(op.outputs))(*inputs), expected)
    assert_close(vmap(op.outputs, in_dims=-1)(*[X.movedim(0, -1) for X in inputs]), expected)


@each_operator
def test_vmap_over_one_input(op):
    batched, single = op.sample(batch=(3,)), op.sample(batch=())
    for i, X in enumerate(batched):

        def function(X, i=i):
            return op.outputs(*single[:i], X, *single[i + 1 :])

        looped = zip(*map(function, X), strict=True)
        assert_close(vmap(function)(X), tuple(map(torch.stack, looped)))


@each_differentiable
@each_dtype(DOUBLES)
def test_vmap_of_grad_and_of_jvp(op, dtype):
    inputs, loss = op.sample(dtype=dtype, batch=(3,)), scalar_loss(op)
    gradients = vmap(grad(loss, tuple(range(len(inputs)))))(*inputs)
    for b in range(3):
        expected = with_gradients(op, [X[b] for X in inputs])[-len(inputs) :]
        assert_close(tuple(G[b] for G in gradients), expected)
    slopes = vmap(lambda X, D: jvp(loss, X, D)[1])(tuple(inputs), gradients)
    assert_close(slopes, sum(G.abs().square().flatten(1).sum(1) for G in gradients))


@each_of([op for op in OPERATORS if op.differentiable])  # a mask would resolve them
def test_jvp_at_lazy_conjugates(op):
    inputs, loss = tuple(op.sample(dtype=torch.complex128)), scalar_loss(op)
    lazy, tangents = (tuple(map(f, inputs)) for f in (lambda X: X.conj().clone().conj(), torch.cos))
    assert_close(jvp(loss, lazy, tangents), jvp(loss, inputs, tangents))


@each_operator
def test_functionalize(op):
    inputs = op.sample()
    assert_close(functionalize(op.outputs)(*inputs), op.outputs(*inputs))
    assert_close(vmap(functionalize(op.outputs))(*inputs), op.outputs(*inputs))


@each_differentiable
def test_functionalize_inside_and_outside_derivatives(op):
    inputs, loss = tuple(op.sample()), scalar_loss(op)
    every, expected = tuple(range(len(inputs))), with_gradients(op, inputs)[-len(inputs) :]
    assert_close(grad(functionalize(loss), every)(*inputs), expected)
    assert_close(functionalize(grad(loss, every))(*inputs), expected)
    slope = functionalize(lambda *X: jvp(loss, X, expected)[1])(*inputs)
    assert_close(slope, sum(G.square().sum() for G in expected))


def test_no_grad_holds_for_every_enclosing_transform():
    def second_derivative(pinv):
        def loss(A):
            with torch.no_grad():
                constant = pinv(A)
            return (constant.mT * A**3).sum()

        return grad(lambda A: grad(loss)(A).sum())

    A = randn(4, 3)
    assert_close(second_derivative(fq.pinv)(A), second_derivative(torch.linalg.pinv)(A))


@each_operator
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.")
@pytest.mark.skipif(not hasattr(torch.jit, "save"), reason="this torch cannot save a trace")
def test_a_saved_trace_runs_on_new_values(op):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(op.outputs, op.sample(), check_trace=False), file)
    traced = replace(op, function=torch.jit.load(io.BytesIO(file.getvalue())))
    inputs = op.sample()
    assert_close(with_gradients(traced, inputs), with_gradients(op, inputs))


def test_symbolic_trace_needs_the_functions_as_leaves():
    def function(A):
        return fq.qr(A).R.abs()

    with pytest.raises(TypeError, match=r"got Proxy.*torch\.fx\.wrap"):
        torch.fx.symbolic_trace(function)
    graph, A = torch.fx.Tracer(autowrap_modules=(fq,)).trace(function), randn(4, 3)
    assert_close(torch.fx.GraphModule({}, graph)(A), torch.linalg.qr(A).R.abs())


@each_regular
def test_a_first_call_on_fake_tensors_leaves_nothing_behind(op):
    inputs = op.sample()
    with force("portable"):
        expected = with_gradients(op, inputs)
    with FakeTensorMode() as mode:  # `force` has cleared the plans
        fakes = with_gradients(op, [mode.from_tensor(X) for X in inputs])
    assert [(X.shape, X.dtype) for X in fakes] == [(X.shape, X.dtype) for X in expected]
    assert_close(with_gradients(op, inputs), expected)


@each_regular
def test_complex_results_under_a_dispatch_mode(op, path):
    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            return function(*arguments, **(keywords or {}))

    inputs = op.sample("wide", torch.complex128)
    with Watching():
        found = op.outputs(*inputs)
    assert_close(found, op.outputs(*inputs))


@each_operator
def test_inference_mode(op):
    inputs = op.sample()
    with torch.inference_mode():
        found = op.outputs(*[X.clone() for X in inputs])
    assert_close(found, op.outputs(*inputs), rtol=0, atol=0)


@each_regular
def test_autocast_lowers_no_precision(op, path, device):
    inputs = op.sample(dtype=torch.float32)
    expected = with_gradients(op, inputs)
    with torch.autocast(device.type, torch.bfloat16):
        assert_close(with_gradients(op, inputs), expected, rtol=0, atol=0)


@each_differentiable
def test_checkpointing(op):
    inputs = op.sample()
    found = with_gradients(
        op, inputs, lambda *X: checkpoint(scalar_loss(op), *X, use_reentrant=False)
    )
    assert_close(found, with_gradients(op, inputs))


@each_regular
@each_shape
def test_meta_device(op, shape):
    inputs = op.sample(shape)
    found = with_gradients(op, [X.to("meta") for X in inputs])
    expected = with_gradients(op, inputs)
    assert [(X.shape, X.dtype) for X in found] == [(X.shape, X.dtype) for X in expected]
    assert all(X.is_meta for X in found)

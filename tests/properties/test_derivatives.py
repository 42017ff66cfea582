import pytest
import torch
from operators import SHAPES, each_differentiable, scalar_loss, with_gradients
from support import DOUBLES, assert_near, check_derivatives, each_dtype
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp

import torch_fullqr as fq


@each_differentiable
@each_dtype(DOUBLES)
def test_gradient_matches_finite_differences_on_every_path(op, dtype, path):
    loss = scalar_loss(op)
    for shape in SHAPES:
        inputs = [X.requires_grad_() for X in op.sample(shape, dtype)]
        gradients = torch.autograd.grad(loss(*inputs), inputs)
        directions = [torch.randn_like(X) for X in inputs]
        with torch.no_grad():
            up, down = (
                loss(*[X + h * D for X, D in zip(inputs, directions, strict=True)])
                for h in (1e-6, -1e-6)
            )
        slope = sum((G.conj() * D).real.sum() for G, D in zip(gradients, directions, strict=True))
        assert_near(slope, (up - down) / 2e-6, 1e-6)


@each_differentiable
@pytest.mark.parametrize(
    "shape, dtype",
    [("tall", torch.complex128), ("square", torch.float64), ("wide", torch.complex128)],
    ids=str,
)
@pytest.mark.slow
def test_gradcheck_and_gradgradcheck(op, dtype, shape):
    check_derivatives(op.smooth, op.sample(shape, dtype))


@each_differentiable
@pytest.mark.parametrize("shape", ["tall", "wide"])  # real, and gradgradcheck has the rest
def test_second_derivatives_agree_in_all_four_orders(op, shape):
    X, *others = op.sample(shape, batch=())

    def loss(X):
        return scalar_loss(op)(X, *others)

    D = torch.randn_like(X)
    expected = (grad(loss)(X + 1e-6 * D) - grad(loss)(X - 1e-6 * D)) / 2e-6
    H = hessian(loss)(X)
    assert_near((H * D).sum((-2, -1)), expected, 1e-6)
    for outer, inner in [(jacfwd, jacfwd), (jacrev, jacfwd), (jacrev, jacrev)]:
        assert_near(outer(inner(loss))(X), H, 1e-10)


@each_differentiable
def test_tangents_pass_through_a_backward_pass_that_is_not_recorded(op):
    X, *others = op.sample()
    D = torch.randn_like(X)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(X.requires_grad_(), D)
        (G,) = torch.autograd.grad(scalar_loss(op)(dual, *others), dual)
        found = forward_ad.unpack_dual(G).tangent
    up, down = (with_gradients(op, [X + h * D, *others])[-1 - len(others)] for h in (1e-6, -1e-6))
    assert_near(found, (up - down) / 2e-6, 1e-6)


@each_differentiable
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.slow
def test_third_derivative(op, mode):
    X, *others = op.sample(batch=())
    D = torch.randn_like(X)

    def along(f):
        if mode == "forward":
            return lambda X: jvp(f, (X,), (D,))[1]
        return lambda X: (grad(f)(X) * D).sum()

    second = along(along(lambda X: scalar_loss(op)(X, *others)))
    assert_near(along(second)(X), (second(X + 1e-6 * D) - second(X - 1e-6 * D)) / 2e-6, 1e-5)


@each_differentiable
def test_each_input_alone_has_its_derivative(op):
    inputs = op.sample()
    for i, X in enumerate(inputs):
        check_derivatives(
            lambda X, i=i: scalar_loss(op)(*inputs[:i], X, *inputs[i + 1 :]), [X], second=False
        )


@each_differentiable
def test_vectorized_jacobian(op):
    inputs = tuple(op.sample(batch=()))

    def function(*inputs):
        return torch.cat([X.flatten() for X in op.smooth(*inputs)])

    looped = torch.autograd.functional.jacobian(function, inputs)
    for strategy in ("reverse-mode", "forward-mode"):
        found = torch.autograd.functional.jacobian(
            function, inputs, vectorize=True, strategy=strategy
        )
        torch.testing.assert_close(found, looped)


@each_differentiable
@each_dtype(DOUBLES)
def test_batched_cotangents_keep_their_graph(op, dtype):
    inputs = [X.requires_grad_() for X in op.sample(dtype=dtype, batch=())]
    outputs = [X.sin() for X in op.smooth(*inputs)]
    cotangents = [torch.randn(2, *X.shape, dtype=X.dtype, requires_grad=True) for X in outputs]

    def pull(cotangents, **options):
        return torch.autograd.grad(outputs, inputs, cotangents, create_graph=True, **options)

    def second(first):
        size = sum((G * G.conj()).real.sum() for G in first)
        return torch.autograd.grad(size, inputs + cotangents, retain_graph=True)

    looped = [G for i in range(2) for G in pull([C[i] for C in cotangents])]
    torch.testing.assert_close(second(pull(cotangents, is_grads_batched=True)), second(looped))


@pytest.mark.parametrize("options", [{"create_graph": True}, {"strategy": "forward-mode"}])
def test_a_vectorized_jacobian_has_the_derivative_of_calculus(options):
    a = torch.tensor([[2.0]], dtype=torch.float64, requires_grad=True)
    J = torch.autograd.functional.jacobian(lambda a: fq.pinv(a * a), a, vectorize=True, **options)
    assert_near(torch.autograd.grad(J.sum(), a)[0], 6 / a**4, 1e-14)


@each_differentiable
def test_second_derivative_under_saved_tensor_hooks(op):
    X, *others = op.sample()

    def second():
        (G,) = torch.autograd.grad(
            scalar_loss(op)(X.requires_grad_(), *others), X, create_graph=True
        )
        return torch.autograd.grad(G.square().sum(), X)

    with torch.autograd.graph.save_on_cpu():
        found = second()
    torch.testing.assert_close(found, second())

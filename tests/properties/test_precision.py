"""TF32 is emulated: the CPU's products round their operands whenever cuBLAS would be allowed to."""

import threading
import warnings
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from operators import OPERATORS, each_operator, scalar_loss, with_gradients
from support import assert_orthonormal, conditioned, each_dtype, randn
from torch.func import grad, hessian, jvp
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fullqr as fq
from torch_fullqr._backends.select import force
from torch_fullqr._base.precision import full_precision

SINGLES = [torch.float32, torch.complex64]
CUBLAS = torch.backends.cuda.matmul
HAS_NEW_INTERFACE = hasattr(torch.backends, "fp32_precision")
ROWS = {op.name: op for op in OPERATORS}
each_torch_path = pytest.mark.parametrize("torch_path", ["portable", "lapack"])


def allows_tf32():
    return CUBLAS.fp32_precision == "tf32" if HAS_NEW_INTERFACE else CUBLAS.allow_tf32


def rounded(X):
    """To 10 bits of mantissa."""
    X = X.detach().resolve_conj().resolve_neg().contiguous()
    if X.is_complex():
        return torch.view_as_complex(rounded(torch.view_as_real(X)))
    return ((X.view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


@pytest.fixture(autouse=True)
def default_setting(device):
    if device.type != "cpu":
        pytest.skip("the emulation is the CPU's")
    yield
    torch.set_float32_matmul_precision("highest")
    if HAS_NEW_INTERFACE:
        for level in (torch.backends, CUBLAS, torch.backends.mkldnn.matmul):
            level.fp32_precision = "none"


@contextmanager
def tf32(expected=0):
    """Allows TF32, and checks how many products were rounded."""
    lowered = []

    def product(name, *operands, **options):
        if operands[0].dtype in SINGLES and allows_tf32():
            lowered.append(name)
            operands = (*operands[:-2], *map(rounded, operands[-2:]))
        return getattr(torch, name)(*operands, **options, out=operands[0].new_empty(0))

    with torch.library._scoped_library("aten", "IMPL") as library:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of replacing a kernel
            for name in ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv"):
                library.impl(name, partial(product, name), "CPU")
        torch.set_float32_matmul_precision("high")
        yield
        assert torch.get_float32_matmul_precision() == "high"
        torch.set_float32_matmul_precision("highest")
    assert len(lowered) == expected


def assert_unaffected(function, tolerance=2e-5):
    expected = function()
    with tf32():
        found = function()
    for X, Y in zip(found, expected, strict=True):
        assert_close(X, Y, rtol=0, atol=tolerance * max(float(Y.detach().abs().max()), 1))


def derivatives(loss, inputs):
    """The first three in reverse mode, the first in forward mode, and the second in both."""
    leaves, found = [X.detach().requires_grad_() for X in inputs], []
    value = loss(*leaves)
    for order in range(3):
        gradients = torch.autograd.grad(value, leaves, create_graph=order < 2)
        value = sum(G.real.sin().sum() for G in gradients)
        found += gradients
    inputs = tuple(inputs)
    gradient, slope = jvp(grad(loss), inputs, inputs), grad(lambda *X: jvp(loss, X, inputs)[1])
    return [*found, *gradient, slope(*inputs)]


def test_the_emulation_rounds_products_and_their_derivatives():
    A = randn(8, 8, dtype=torch.float32).requires_grad_()
    with tf32(expected=3):
        product = A @ A
        product.sum().backward()
    assert 1e-4 < (product - A @ A).abs().max() < 1e-1


@each_operator
@each_torch_path
@each_dtype(SINGLES)
def test_values_and_gradients(op, torch_path, dtype):
    inputs = op.sample("wide" if dtype.is_complex else "tall", dtype)
    with force(torch_path):
        assert_unaffected(lambda: with_gradients(op, inputs))


@pytest.mark.parametrize("forced", ["portable", None])
@pytest.mark.parametrize("name", ["full_qr", "compact_wy", "ormqr", "lstsq", "lse"])
def test_higher_derivatives(name, forced):
    inputs = ROWS[name].sample(dtype=torch.float32)
    with force(forced):
        assert_unaffected(lambda: derivatives(scalar_loss(ROWS[name]), inputs), 1e-3)


def test_first_derivatives_of_torchs_drivers():
    """Higher ones differentiate `torch.linalg.pinv`."""
    inputs = tuple(ROWS["lstsq"].sample(dtype=torch.float32))

    def loss(A, B):
        return fq.linalg.lstsq(A, B, driver="gelsd").solution.sin().sum()

    assert_unaffected(lambda: (grad(loss)(*inputs), *jvp(loss, inputs, inputs)))


@each_torch_path
def test_q_is_orthonormal_and_consistent_constraints_are_accepted(torch_path):
    A, B = conditioned((), 60, 20, torch.float32), conditioned((), 8, 20, torch.float32, rank=5)
    b, d = randn(60, dtype=torch.float32), B @ randn(20, dtype=torch.float32)
    with force(torch_path), tf32():
        Q, x = fq.full_qr(A)[0], fq.lse(A, b, B, d)[0]
    assert_orthonormal(Q)
    assert_close(B @ x, d, rtol=0, atol=1e-5)


@pytest.mark.parametrize("forced", ["lapack", None])
def test_modules(forced):
    A, y = conditioned((), 12, 3, torch.float32), randn(12, 2, dtype=torch.float32)

    def run():
        features, model = A.clone().requires_grad_(), fq.VarPro(torch.nn.Tanh(), ridge=0.1)
        found = [*model(features, y), model.predict(features), model.refit([(A, y)])]
        for value in (model(features, y).loss, model.predict(features).sum()):
            found += torch.autograd.grad(value, features)
        layer = torch.nn.Module()
        layer.weight = torch.nn.Parameter(A.clone())
        weight = fq.orthogonal(layer).weight
        return *found, weight, *torch.autograd.grad(weight.sin().sum(), layer.parameters())

    with force(forced):
        assert_unaffected(run)


def test_a_feature_network_keeps_the_users_setting():
    model = fq.VarPro(torch.nn.Linear(2, 3, dtype=torch.float32))
    x, y = randn(12, 2, dtype=torch.float32), randn(12, dtype=torch.float32)
    with force("lapack"), tf32(expected=2):  # the layer, and the gradient of its weight
        model(x, y).loss.backward()


POINTS = torch.linspace(0, 4, 24, dtype=torch.float32, device="cpu")


def decay(alpha, x):
    return torch.stack([(-alpha[0] * x).exp(), x**0], -1)


def curves():
    return 2 * (-POINTS).exp() + 1 + randn(2, 24, dtype=torch.float32) / 100


@pytest.mark.parametrize(
    ("basis", "options"),
    [
        (decay, {}),
        (decay, {"shared": True, "nonnegative": True}),
        (fq.bases.exponentials(True), {"loss": "soft_l1"}),
        (fq.bases.convolved(fq.bases.exponentials(True), [0.9, 0.1]), {}),
    ],
    ids=["function", "shared", "robust", "convolved"],
)
def test_fits_and_their_results(basis, options):
    y = curves().requires_grad_()

    def run():
        result = fq.fit(basis, POINTS, y, [1.3], **options)
        prediction = result.predict(POINTS)
        (gradient,) = torch.autograd.grad(prediction.square().sum(), y)
        errors = result.covariance, *result.confidence_band(POINTS)
        return result.alpha, result.coefficients, prediction, gradient, *errors

    with force("portable"):
        assert_unaffected(run, 2e-4)


def test_a_convolution_leaves_single_precision_where_that_is_lowered():
    class Convolutions(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if "convolution" in function.__name__:
                dtypes.append(arguments[0].dtype)
            return function(*arguments, **(keywords or {}))

    basis, dtypes = fq.bases.convolved(fq.bases.exponentials(), [0.9, 0.1]), []
    with tf32(), Convolutions():
        columns = basis(torch.ones(1, dtype=torch.float32, requires_grad=True), POINTS)
        columns.sum().backward()
    assert columns.dtype == torch.float32
    assert dtypes == [torch.float64] * 2


def test_a_basis_function_keeps_the_users_setting():
    seen = set()

    def basis(alpha, x):
        seen.add(torch.get_float32_matmul_precision())
        return decay(alpha, x)

    with force("portable"), tf32():
        fq.fit(basis, POINTS, curves(), [1.3]).confidence_band(POINTS)
    assert seen == {"high"}


def setting():
    """All that can be read of it. The old interface raises where the new one contradicts it."""
    readers = [torch.get_float32_matmul_precision, lambda: CUBLAS.allow_tf32]
    if HAS_NEW_INTERFACE:
        levels = torch.backends, CUBLAS, torch.backends.mkldnn.matmul
        readers += [partial(getattr, level, "fp32_precision") for level in levels]
    found = []
    for read in readers:
        try:
            found.append(read())
        except RuntimeError:
            found.append(None)
    return found


CHOICES = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(CUBLAS, "allow_tf32", True),
}
if HAS_NEW_INTERFACE:
    CHOICES |= {
        "cuda": lambda: setattr(CUBLAS, "fp32_precision", "tf32"),
        "mkldnn": lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
        "everywhere": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
        "mixed": lambda: (CHOICES["high"](), CHOICES["mkldnn"]()),
    }


@pytest.mark.parametrize("choice", CHOICES)
def test_the_setting_is_raised_and_comes_back_even_after_an_error(choice):
    CHOICES[choice]()
    before = setting()
    with full_precision():
        assert setting()[:2] == ["highest", False]
        assert set(setting()[3:]) <= {"ieee"}
    assert setting() == before
    with pytest.raises(ZeroDivisionError):
        fq.fit(lambda alpha, x: 1 / 0, POINTS, curves(), [1.3])
    assert setting() == before


@pytest.mark.skipif(not HAS_NEW_INTERFACE, reason="this torch has one setting only")
def test_an_inherited_setting_is_still_inherited():
    CHOICES["everywhere"]()
    with full_precision():
        pass
    torch.backends.fp32_precision = "ieee"
    assert setting() == ["highest", False, "ieee", "ieee", "ieee"]


def test_the_last_thread_to_leave_restores_the_setting():
    entered, may_leave = threading.Event(), threading.Event()

    def hold():
        with full_precision():
            entered.set()
            may_leave.wait(10)

    torch.set_float32_matmul_precision("medium")
    other = threading.Thread(target=hold)
    with full_precision():
        other.start()
        assert entered.wait(10)
    meanwhile = torch.get_float32_matmul_precision()
    may_leave.set()
    other.join()
    assert (meanwhile, torch.get_float32_matmul_precision()) == ("highest", "medium")


def test_a_choice_made_meanwhile_stands():
    torch.set_float32_matmul_precision("medium")
    with full_precision():
        torch.set_float32_matmul_precision("high")
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["compact_wy", "lstsq"])
def test_compiled_derivatives(name):
    loss, inputs = scalar_loss(ROWS[name]), ROWS[name].sample(dtype=torch.float32, batch=())
    torch.compiler.reset()
    compiled = torch.compile(hessian(loss), fullgraph=True, backend="aot_eager")
    with force("lapack"), tf32():
        found = compiled(*inputs)
    assert_close(found, hessian(loss)(*inputs), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_graph_recorded_before_tf32_was_allowed():
    op = ROWS["compact_wy"]
    inputs = op.sample(dtype=torch.float32)
    graph = make_fx(lambda inputs: with_gradients(op, inputs))(inputs)
    assert_unaffected(lambda: graph(inputs))


@pytest.mark.slow
def test_a_result_inside_a_compiled_function():
    result = fq.fit(decay, POINTS, curves(), [1.3])

    def doubled(x):
        return [2 * X for X in (result.predict(x), *result.confidence_band(x), result.covariance)]

    torch.compiler.reset()
    with force("portable"), tf32():
        found = torch.compile(doubled, backend="aot_eager")(POINTS)
    assert_close(found, doubled(POINTS))

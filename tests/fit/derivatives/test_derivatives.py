"""A fit as a layer, against finite differences of whole fits."""

import pytest
import torch
from fit.problems import DECAYS, START, X, close, decays, noisy_decays
from torch.autograd import gradcheck, gradgradcheck

import torch_fullqr as fq

x = X[::4]
DIFFERENCES = {"eps": 1e-5, "atol": 1e-5, "rtol": 1e-4, "fast_mode": True}


def curves(*batch):
    """Noisy enough that the Gauss-Newton matrix is not the Hessian."""
    return noisy_decays(*batch, noise=0.02)[..., ::4].requires_grad_()


def outputs(*arguments, **options):
    result = fq.fit(*arguments, tol=0, **options)
    assert result.success.all()
    fields = result.alpha, result.coefficients, result.rss, result.residual, result.predict(X[:3])
    return torch.cat([field.flatten() for field in fields])


@pytest.mark.parametrize("shared", [False, True])
def test_data_and_weights(shared):
    def f(x, y, weights):
        return outputs(DECAYS, x, y, START, weights=weights, shared=shared)

    inputs = x.clone().requires_grad_(), curves(2), (torch.rand(13) + 0.5).requires_grad_()
    assert gradcheck(f, inputs, check_forward_ad=True, **DIFFERENCES)
    assert gradgradcheck(f, inputs, **DIFFERENCES)


def test_tensors_inside_the_model():
    y = curves(2).detach()

    def f(power, slope):
        def offset(a, x):
            return slope * x * a[0]

        return outputs(lambda a, x: decays(a, (x + 0.1) ** power), x, y, START, offset=offset)

    inputs = torch.tensor(1.05, requires_grad=True), torch.tensor(0.01, requires_grad=True)
    assert gradcheck(f, inputs, **DIFFERENCES)
    assert gradgradcheck(f, inputs, **DIFFERENCES)


def test_active_bounds_and_fixed_parameters():
    def f(y, upper, start):
        bounded = outputs(DECAYS, x, y, START, bounds=(None, upper))
        return bounded, outputs(DECAYS, x, y, start, fixed=[False, True])

    upper, start = (
        torch.tensor([0.4, 9], requires_grad=True),
        torch.tensor(START, requires_grad=True),
    )
    assert gradcheck(f, (curves(), upper, start), **DIFFERENCES)


def test_a_coefficient_held_at_zero():
    def f(y):
        return outputs(DECAYS, x, y - 2.5, [1.0], nonnegative=[False, True])

    assert f(y := curves())[2] == 0  # after the rate and its coefficient
    assert gradcheck(f, y, **DIFFERENCES)


def test_complex_data():
    y = torch.exp(-1.35j * x) + 0.1 * torch.randn(13, dtype=torch.complex128)

    def f(y):
        return outputs(lambda a, x: torch.exp(-1j * a * x[:, None]), x, y, [1.4])

    assert gradcheck(f, y.requires_grad_(), **DIFFERENCES)


def test_torch_func_agrees_with_autograd():
    def f(y):
        return fq.fit(decays, x, y, START).alpha

    y = curves()
    expected = torch.autograd.functional.jacobian(f, y)
    close(torch.func.jacrev(f)(y), expected, 1e-6)
    close(torch.func.jacfwd(f)(y), expected, 1e-6)


@pytest.mark.parametrize("options", [{"create_graph": True}, {"strategy": "forward-mode"}])
def test_a_vectorized_jacobian_can_be_differentiated(options):
    def f(y):
        result = fq.fit(DECAYS, x, y, START, tol=0)
        return torch.cat([result.alpha, result.coefficients])

    def size(y, **options):
        return torch.autograd.functional.jacobian(f, y, vectorize=True, **options).square().sum()

    y, direction = curves(), torch.randn(13)
    (gradient,) = torch.autograd.grad(size(y, **options), y)
    up, down = (size(y.detach() + h * direction) for h in (1e-6, -1e-6))
    close(gradient @ direction, (up - down) / 2e-6, 1e-4)


def test_a_module_learns_in_spite_of_bad_and_padded_curves():
    class Stretched(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.power = torch.nn.Parameter(torch.tensor(1.1))

        def forward(self, a, x):
            return decays(a, (x + 0.1) ** self.power)

    basis, y = Stretched(), noisy_decays(3)
    (expected,) = torch.autograd.grad(
        fq.fit(basis, X[:40], y[1:, :40], START).alpha.sum(), basis.power
    )
    padded = torch.where(X[40] > X, X, torch.nan)
    y[0, 0], y[:, 40:] = torch.inf, torch.nan
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        result = fq.fit(basis, padded, y, START, nan_policy="omit")
    result.alpha[result.success].sum().backward()
    close(basis.power.grad, expected, 1e-6)


def test_recording_does_not_change_the_values():
    y = curves(3)
    recorded, plain = fq.fit(DECAYS, x, y, START), fq.fit(DECAYS, x, y.detach(), START)
    assert not plain.alpha.requires_grad and not recorded.alpha_stderr.requires_grad
    assert recorded.alpha.equal(plain.alpha) and recorded.coefficients.equal(plain.coefficients)


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_gradients_do_not_depend_on_units(scale):
    y = curves().float()
    plain, scaled = (
        torch.autograd.grad(fq.fit(DECAYS, x.float(), y * unit, START).alpha[0], y)[0]
        for unit in (1, scale)
    )
    close(scaled, plain, 0, 1e-3 * plain.abs().max().item())


def test_inside_a_compiled_function():
    def f(y):
        return 2 * fq.fit(DECAYS, x, 3 * y, START).alpha.sum()

    y = curves()
    compiled = torch.compile(f, backend="eager")
    close(*torch.autograd.grad(compiled(y), y), *torch.autograd.grad(f(y), y))


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd])
@pytest.mark.slow
def test_a_third_derivative_is_refused(transform):
    x = torch.linspace(0, 3, 12, dtype=torch.float64)

    def rate(level):
        return fq.fit(fq.bases.exponentials(), x, torch.exp(-x) + level, [1.0]).alpha[0]

    level, second = torch.tensor(0.1, dtype=torch.float64), transform(transform(rate))
    slopes = [transform(rate)(level + h) for h in (1e-4, -1e-4)]
    torch.testing.assert_close(second(level), (slopes[0] - slopes[1]) / 2e-4, rtol=1e-4, atol=0)
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        transform(second)(level)

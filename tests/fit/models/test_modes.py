"""Nothing that a mode, a tracer or a transform makes may reach a later fit."""

import pytest
import torch
from fit.problems import X, close
from support import run_python
from torch._subclasses import FakeTensorMode

import torch_fullqr as fq
from torch_fullqr._fit.models import builtin, sampling

BASIS = fq.bases.exponentials(constant=True)
Y = 3 * torch.exp(-1.5 * X) + 0.5

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.")


class Call(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, value):
        return self.function(value)


def faked(function, value):
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        return function(mode.from_tensor(value))


RECORDERS = {
    "fake": faked,
    "export": lambda function, value: torch.export.export(Call(function), (value,), strict=False),
    "trace": lambda function, value: torch.jit.trace(Call(function), value, check_trace=False),
}
FIRST_USES = RECORDERS | {
    "functionalize": lambda function, value: torch.func.functionalize(function)(value),
    "jacfwd": lambda function, value: torch.func.jacfwd(function)(value),
}


@pytest.mark.parametrize("use", FIRST_USES)
def test_a_basis_fits_after_its_first_use_under_a_mode(use, either_path):
    for cache in (builtin._expand_once, sampling._pointwise_code, sampling._built_in_code):
        cache.cache_clear()
    FIRST_USES[use](lambda alpha: BASIS(alpha, X), torch.ones(1))
    result = fq.fit(BASIS, X, Y, [1.0])
    close(torch.cat([result.alpha, result.coefficients]), torch.tensor([1.5, 3, 0.5]), 1e-7)


@pytest.mark.slow
def test_fits_after_an_import_under_modes():
    printed = run_python("""
        import torch
        from torch._subclasses import FakeTensorMode
        with FakeTensorMode(), torch.device("meta"), torch.inference_mode():
            import torch_fullqr as fq
        x = torch.linspace(0, 5, 50, dtype=torch.float64)
        y = 3 * torch.exp(-1.5 * x) + x
        result = fq.fit(fq.bases.exponentials(), x, y, [1.0], offset=lambda a, x: x)
        print(result.alpha.item(), result.predict(x[:1]).item())
    """)
    assert list(map(float, printed.split())) == pytest.approx([1.5, 3])


@pytest.mark.parametrize("use", RECORDERS)
def test_a_fit_refuses_to_be_recorded(use):
    with pytest.raises(RuntimeError, match="fit: the steps depend on the data"):
        RECORDERS[use](lambda y: fq.fit(BASIS, X, y, [1.0]).alpha, Y)


def test_a_fit_refuses_vmap_and_meta_tensors():
    with pytest.raises(RuntimeError, match="leading batch axes"):
        torch.vmap(lambda y: fq.fit(BASIS, X, y, [1.0]).alpha)(Y[None])
    with pytest.raises(RuntimeError, match="meta tensors"):
        fq.fit(BASIS, X.to("meta"), Y.to("meta"), [1.0])


def test_errors_first_read_under_a_transform_can_be_saved(tmp_path):
    y = Y + 0.01 * torch.randn(len(X))
    result, untouched = (fq.fit(BASIS, X, y, [1.0]) for _ in range(2))
    torch.func.grad(lambda scale: scale @ result.alpha_stderr)(torch.ones(1))
    torch.save(result.state_dict(), tmp_path / "fit.pt")
    loaded = fq.FitResult.from_state_dict(torch.load(tmp_path / "fit.pt", weights_only=True))
    close(loaded.alpha_stderr, untouched.alpha_stderr)

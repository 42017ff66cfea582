"""The torch path on the device under test, against the compiled one on the CPU."""

import pytest
from fit.problems import DECAYS, START, X, close, decays, noisy_decays

import torch_fullqr as fq
from torch_fullqr._backends.select import force


@pytest.mark.parametrize("basis", [DECAYS, decays], ids=["built-in", "function"])
@pytest.mark.parametrize(
    "options", [{}, {"shared": True, "jacobian": "householder"}, {"nonnegative": True}]
)
def test_fits_stay_on_the_device(basis, options, device):
    def outputs(y):
        y = y.clone().requires_grad_()
        result = fq.fit(basis, X, y, START, weights=1 + X, bounds=(0, [0.6, 9]), **options)
        result.alpha.sum().backward()
        return result.alpha, result.status, result.covariance, *result.confidence_band(X), y.grad

    y = noisy_decays(3)
    expected = outputs(y)
    with force("portable" if device.type == "cpu" else None):
        for actual, value in zip(outputs(y.to(device)), expected, strict=True):
            assert actual.device.type == device.type
            close(actual.cpu(), value, 1e-6, 1e-9)

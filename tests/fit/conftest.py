import pytest
import torch

from torch_fullqr._backends.select import force


@pytest.fixture(autouse=True)
def double_precision_on_the_cpu(seeded_on_device):
    """The references are SciPy's. test_devices.py compares other devices with the CPU."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    if torch.get_default_device().type == "cpu":
        yield
    else:
        with torch.device("cpu"):
            yield
    torch.set_default_dtype(before)


@pytest.fixture(params=["columns", "lanes", "portable"])
def either_path(request):
    with force(request.param):
        yield

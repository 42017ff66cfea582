import pytest
import torch

from torch_fullqr._backends import native, select


@pytest.fixture(autouse=True)
def on_the_cpu(seeded_on_device):
    with torch.device("cpu"):
        yield


@pytest.fixture(
    params=[(t, v) for t in native.TEAMS for v in native.INSTRUCTION_SETS], ids="-".join
)
def compiled(request):
    with select.force(*request.param):
        yield

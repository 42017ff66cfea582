import pytest
import torch


@pytest.fixture(autouse=True)
def on_the_cpu(seeded_on_device):
    with torch.device("cpu"):
        yield

import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_fullqr._backends import native, select

pytest.register_assert_rewrite("support")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("FULLQR_EXAMPLES", "25")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

TORCH_PATHS = [("portable", None), ("lapack", None)]
CPU_PATHS = [(team, vectors) for team in native.TEAMS for vectors in native.INSTRUCTION_SETS]


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests put their tensors")


def pytest_generate_tests(metafunc):
    if "path" in metafunc.fixturenames:
        on_cpu = metafunc.config.getoption("device") == "cpu"
        paths = TORCH_PATHS + (CPU_PATHS if on_cpu else [(None, None)])
        names = ["-".join(filter(None, path)) or "chosen" for path in paths]
        metafunc.parametrize("path", paths, ids=names, indirect=True)


@pytest.fixture
def path(request):
    """Runs the test on every path and instruction set that the machine has."""
    with select.force(*request.param):
        yield request.param[0]


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("device"))


@pytest.fixture(autouse=True)
def seeded_on_device(device):
    torch.manual_seed(0)
    if device.type == "cpu":
        yield
    else:
        with device:
            yield


@pytest.fixture(scope="session")
def data_dir():
    directory = os.environ.get("FULLQR_DATA")
    if not directory or not Path(directory).is_dir():
        pytest.skip("FULLQR_DATA does not name a directory of reference data")
    return Path(directory)

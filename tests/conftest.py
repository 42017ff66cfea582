import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_fullqr._backends import journal, native, select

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


class Launches(list):
    """Names. `sizes` pairs each with its number of problems."""

    def __init__(self):
        self.sizes = []

    def add(self, name, count):
        self.append(name)
        self.sizes.append((name, count))

    def clear(self):
        del self[:], self.sizes[:]


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests put their tensors")


def pytest_generate_tests(metafunc):
    if "path" in metafunc.fixturenames:
        on_cpu = metafunc.config.getoption("device") == "cpu"
        sets = list(native.INSTRUCTION_SETS)
        if not metafunc.definition.get_closest_marker("each_instruction_set"):
            sets = sets[:1]
        teams = [(team, vectors) for team in native.TEAMS for vectors in sets]
        paths = TORCH_PATHS + (teams if on_cpu else [(None, None)])
        names = ["-".join(filter(None, path)) or "chosen" for path in paths]
        metafunc.parametrize("path", paths, ids=names, indirect=True)


@pytest.fixture
def path(request):
    """Runs the test on every path, with the widest instruction set unless it is marked for each."""
    with select.force(*request.param):
        yield request.param[0]


@pytest.fixture(
    params=[(t, v) for t in native.TEAMS for v in native.INSTRUCTION_SETS], ids="-".join
)
def each_team(request, seeded_on_device):
    """Runs the test on the CPU, with each team and instruction set."""
    with select.force(*request.param), torch.device("cpu"):
        yield


@pytest.fixture
def launched(monkeypatch):
    """The names of the native kernels that have run."""
    names, prepare = Launches(), native.prepare

    def watched(kernel, arguments, *others):
        run, count = prepare(kernel, arguments, *others), arguments[0].shape[:-2].numel()

        def watch(given):
            journal.note("a watcher, whom a repeated call would pass by")
            names.add(kernel.name, count)
            return run(given)

        return watch

    monkeypatch.setattr(native, "prepare", watched)
    select.forget()
    yield names
    select.forget()


@pytest.fixture
def threads():
    """Two threads for the test. Otherwise `make test` gives each worker one."""
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("device"))


@pytest.fixture(autouse=True)
def seeded_on_device(device):
    if device.type == "cpu":
        torch.default_generator.manual_seed(
            0
        )  # seeding absent devices takes longer than most tests
        yield
    else:
        torch.manual_seed(0)
        with device:
            yield


@pytest.fixture(scope="session")
def data_dir():
    directory = os.environ.get("FULLQR_DATA")
    if not directory or not Path(directory).is_dir():
        pytest.skip("FULLQR_DATA does not name a directory of reference data")
    return Path(directory)

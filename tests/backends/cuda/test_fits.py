"""The fitting kernels on a GPU's teams, against the same launches on the CPU's."""

import warnings

import pytest
import torch
from fit.problems import DECAYS, START, X, decays, unrecordable

import torch_fullqr as fq
from tests.backends.cuda.host import CRAMPED, host_as_gpu
from torch_fullqr._backends import select
from torch_fullqr._backends.cuda import check as cuda_check
from torch_fullqr._backends.cuda import launch as cuda

pytestmark = pytest.mark.slow  # compiles the host run
BLUR = torch.eye(len(X), dtype=X.dtype) + torch.eye(len(X), dtype=X.dtype).roll(1, 0).tril() / 99


@pytest.fixture
def on_teams(monkeypatch):
    """Sends the fitting kernels to the host run from then on."""

    def run(kernel, arguments, on_cpu=select.run):
        if kernel.name not in ("evaluate", "linearize", "advance", "minimize"):
            return on_cpu(kernel, arguments)
        with host_as_gpu() as host:
            host.device = chosen["device"]
            results = cuda.prepare(kernel, arguments)(arguments)
        launches.extend(host.launches)
        return results

    def start(device=0):
        chosen["device"] = device
        monkeypatch.setattr(select, "run", run)
        return launches

    launches, chosen = [], {}
    with torch.device("cpu"):
        yield start


def assert_same_fit(found, expected, tolerance):
    assert found.success.all() and expected.success.all()
    for name in ("alpha", "coefficients", "rss"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "basis, options",
    [
        (DECAYS, {}),
        (decays, {"jacobian": "householder", "weights": 1 + X}),
        (lambda alpha, x: BLUR @ decays(alpha, x), {"shared": True}),
        (DECAYS, {"coefficient_bounds": (0, [9, 9, 0.01]), "bounds": (0, [0.6, 9])}),
        (DECAYS, {"loss": "huber", "f_scale": 0.01}),
        (DECAYS, {"loss": "poisson"}),
        (unrecordable, {}),
    ],
    ids=["plain", "householder", "shared", "bounded", "huber", "poisson", "stepwise"],
)
def test_fits(on_teams, basis, options):
    y = (1 + torch.rand(2, 3)).double() @ decays([0.6, 3.0], X).T + 0.005 * torch.randn(2, len(X))
    expected = fq.fit(basis, X, y, START, **options)
    launches = on_teams()
    assert_same_fit(fq.fit(basis, X, y, START, **options), expected, 1e-5)
    kernels = {"linearize", "advance"} if basis is unrecordable else {"minimize"}
    assert kernels <= {launch.kernel for launch in launches}


@pytest.mark.parametrize(
    "points, memory", [(6, 0), (60, CRAMPED)], ids=["part of a warp", "scratch"]
)
def test_other_teams_in_single_precision(on_teams, points, memory):
    x = torch.linspace(0, 3, points)
    y = torch.exp(-torch.rand(5, 1) * x - x) + 0.003 * torch.randn(5, points)
    expected = fq.fit(fq.bases.exponentials(), x, y, [1.0])
    launches = on_teams(memory)
    assert_same_fit(fq.fit(fq.bases.exponentials(), x, y, [1.0]), expected, 1e-4)
    plan = launches[0].plan
    assert plan.scratch_bytes if memory else plan.team < 32


@pytest.mark.parametrize("error", [0, 0.01])
def test_the_first_fit_checks_the_kernels(monkeypatch, error):
    def prepare(kernel, arguments, _=None, correct=cuda.prepare):
        run = correct(kernel, arguments)
        return (lambda a: ((X := run(a))[0] + error, *X[1:])) if kernel.name == "minimize" else run

    monkeypatch.setattr(cuda, "prepare", prepare)
    with host_as_gpu() as host, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        cuda_check.records[X.device] = cuda_check.Record({X.dtype})
        for _ in range(2):
            result = fq.fit(fq.bases.exponentials(), X, torch.exp(-2 * X), [1.0])
            assert result.alpha.item() == pytest.approx(2)
    assert sum("the rates are" in str(w.message) for w in caught) == bool(error)
    assert sum(launch.kernel == "minimize" for launch in host.launches) == (1 if error else 4)

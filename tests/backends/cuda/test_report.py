"""`make gpu-report`, with made-up steps, and the benchmarks' way with a suite that cannot run."""

import subprocess
import sys

import pytest
import torch

from benchmarks import __main__ as benchmarks
from benchmarks.measure import MissingPeer
from tests.backends.cuda import report
from tests.backends.cuda.report import ROOT, Step


def python(title, code, **options):
    return Step(title, [sys.executable, "-c", code], **options)


def test_goes_on_after_a_failure(tmp_path):
    path, tables = tmp_path / "report.md", tmp_path / "tables.md"
    steps = [
        python("Fails", "import os\nraise SystemExit(os.getcwd() + '/setup.py broke')"),
        Step("Absent", ["no-such-sanitizer"]),
        python("Long", "for i in range(1000): print('line', i)"),
        python("Tables", f"open({str(tables)!r}, 'w').write('| a' + ' | b |')", tables=tables),
        python("Setting", "import os; print(os.environ['A'] * 2)", environment={"A": "xy"}),
    ]
    assert not report.report(steps, path, minutes=1)
    text = path.read_text()
    for part in [
        *("| Fails | failed with status 1 |", "\n./setup.py broke", "| Absent | skipped"),
        *("line 0\n", "[700 lines left out]", "line 999\n", "| a | b |", "xyxy"),
    ]:
        assert part in text
    assert report.report(steps[1:], path, minutes=1)


def test_step_that_hangs_is_ended():
    outcome = report.run(python("Hangs", "import time; time.sleep(60)"), minutes=0.002)
    assert outcome.status.startswith("failed to end")
    assert outcome.minutes < 0.5


def test_names_are_left_out(monkeypatch):
    monkeypatch.setenv("HOME", "/data/ada")
    monkeypatch.setenv("LOGNAME", "ada")
    monkeypatch.setattr(report.platform, "node", lambda: "engine.example.org")
    text = "/data/ada/x /home/bob/y pytest-of-ada inductor_ada adaptive engine.example.org engine"
    expected = "~/x ~/y pytest-of-<user> inductor_<user> adaptive <host> <host>"
    assert report.anonymous(text) == expected


def test_what_is_lacking_is_named(monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", None)
    assert "built without CUDA" in report.obstacle()
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "finds none" in report.obstacle()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(report, "PACKAGES", ["pytest", "no_such_package"])
    assert report.obstacle().endswith("pip install no_such_package")
    monkeypatch.setattr(report, "PACKAGES", ["pytest"])
    assert report.obstacle() is None


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_make_says_that_there_is_no_device():
    command = ["make", "-f", "tests/backends/cuda/report.mk", f"GPU_PYTHON={sys.executable}"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode
    assert "No GPU" in result.stderr


@pytest.mark.slow
def test_self_check_fails_when_the_kernels_are_not_in_use():
    outcome = report.run(python("On the CPU", report.SELF_CHECK.replace('="cuda"', '="cpu"')), 5)
    assert outcome.status == "failed with status 1"
    assert '"load_error"' in outcome.details
    assert "not in use" in outcome.details


@pytest.mark.parametrize(
    ("error", "status"),
    [(MissingPeer("no JAX"), 0), (ModuleNotFoundError("no JAX"), 0), (RuntimeError("no JAX"), 1)],
)
def test_benchmarks_go_on_after_a_suite_stops(monkeypatch, tmp_path, capsys, error, status):
    def stops(meter):
        raise error

    def works(meter):
        """A title"""
        yield {"case": "one", "our ms": 1.0}

    monkeypatch.setattr(benchmarks, "SUITES", {"stops": stops, "works": works})
    assert benchmarks.main(["--output", str(tmp_path)]) == status
    assert "| one | 1.00 |" in (tmp_path / "results.md").read_text()
    assert "no JAX" in capsys.readouterr().out

"""setup.py with and without a working compiler. tests/install.sh goes through pip."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
NOTICE = "installing torch_fullqr without its kernels"


@pytest.fixture
def project(tmp_path):
    """A copy of the sources."""
    for tool in ("ninja", "pybind11", "setuptools"):
        pytest.importorskip(tool)
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    built = shutil.ignore_patterns("*.so", "__pycache__")
    for name in ("csrc", "torch_fullqr"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=built)
    return tmp_path


def python(directory, *arguments, **settings):
    kept = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "FULLQR_BUILD_CUDA")}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=directory, env=kept | settings, capture_output=True, text=True, timeout=600
    )


def build(project, **settings):
    return python(project, "setup.py", "--quiet", "build", "--build-lib=lib", **settings)


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [
        ("no-such-compiler", "no-such-compiler"),
        ("false", "false failed"),
        ("true", "true failed"),
        ("c++ -nostdinc", "file not found|No such file|no include path"),
        (r"""sh -c 'printf "d\351faut" >&2; exit 1'""", "faut"),
    ],
    ids=["absent", "failing", "writing nothing", "without headers", "not in UTF-8"],
)
def test_without_a_working_compiler_the_kernels_are_left_out(project, compiler, reason):
    done = build(project, CXX=compiler, LC_ALL="C")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(NOTICE) == 1
    assert any(words in done.stderr for words in reason.split("|"))
    assert (project / "lib" / "torch_fullqr" / "__init__.py").exists()
    assert not list(project.rglob("*.so"))


def test_such_an_install_works_and_says_once_what_is_missing(project):
    build(project, CXX="false")
    source = """
import torch, torch_fullqr as fq
A, x = torch.randn(5, 3, dtype=torch.float64), torch.linspace(0, 3, 20, dtype=torch.float64)
torch.testing.assert_close(tuple(fq.qr(A)), tuple(torch.linalg.qr(A)))
torch.testing.assert_close(fq.pinv(A), torch.linalg.pinv(A))
assert abs(fq.fit(fq.bases.exponentials(), x, torch.exp(-2 * x), [1.0]).alpha - 2) < 1e-6
assert not fq.backend_info()["compiled"]
"""
    done = python(project / "lib", "-W", "always", "-c", source)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("RuntimeWarning") == 1
    assert "<string>:4: RuntimeWarning: torch_fullqr's compiled kernels did not" in done.stderr
    assert "install GCC or clang" in done.stderr


def test_a_compile_error_fails_the_build(project):
    (project / "csrc/module.cpp").write_text("#error a mistake\n")
    (project / "csrc/call.h").write_text('#include "a mistake"\n')  # stops the others at once
    done = build(project, MAX_JOBS="1", FULLQR_BUILD_CUDA="0")
    assert done.returncode != 0
    assert "a mistake" in done.stdout
    assert "Compilation failed" in done.stderr
    assert NOTICE not in done.stderr


def test_cuda_kernels_that_were_asked_for_need_a_compiler(project):
    done = build(project, CXX="false", FULLQR_BUILD_CUDA="1")
    assert done.returncode != 0
    assert "FULLQR_BUILD_CUDA=1 needs a C++17 compiler: false failed" in done.stderr

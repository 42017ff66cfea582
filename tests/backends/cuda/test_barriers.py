"""The host run can see a missing barrier: ThreadSanitizer objects when any one is removed."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SOURCES = HERE.parents[2] / "csrc"
BARRIER = "group.sync();"
BARRIERS = [
    (path.name, number)
    for path in sorted((SOURCES / "cuda").glob("*.h"))
    for number, line in enumerate(path.read_text().splitlines())
    if line.strip() == BARRIER
]


def launch_under_thread_sanitizer(sources, program):
    flags = ["-std=c++17", "-fsanitize=thread", "-pthread", "-DFULLQR_TARGET=cuda", f"-I{sources}"]
    subprocess.run(["c++", *flags, HERE / "one_launch.cpp", "-o", program], check=True)
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1"}
    return [  # a part of a warp, and two warps
        subprocess.run(
            [program, team], env=environment, capture_output=True, text=True, timeout=300
        )
        for team in ("8", "64")
    ]


@pytest.mark.slow
def test_no_race_with_every_barrier(tmp_path):
    assert BARRIERS
    for result in launch_under_thread_sanitizer(SOURCES, tmp_path / "launch"):
        assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("name", "number"), BARRIERS)
@pytest.mark.slow
def test_race_without_a_barrier(name, number, tmp_path):
    sources = shutil.copytree(SOURCES, tmp_path / "csrc")
    header = sources / "cuda" / name
    lines = header.read_text().splitlines(keepends=True)
    del lines[number]
    header.write_text("".join(lines))
    for result in launch_under_thread_sanitizer(sources, tmp_path / "launch"):
        assert result.returncode != 0
        assert "ThreadSanitizer: data race" in result.stderr

"""Builds the CUDA kernels, runs the checks and benchmarks on a GPU, and writes one report."""

import argparse
import getpass
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
PACKAGES = ["ninja", "pybind11", "setuptools", "numpy", "tqdm"]
PACKAGES += ["pytest", "expecttest", "hypothesis", "matplotlib", "scipy"]
KEPT_LINES = 150  # at each end of a step's output
VERSIONS = """
import platform, torch
print(platform.platform(), "with Python", platform.python_version())
print("torch", torch.__version__, "for CUDA", torch.version.cuda)
for index in range(torch.cuda.device_count()):
    gpu = torch.cuda.get_device_properties(index)
    print(f"cuda:{index}: {gpu.name}, compute capability {gpu.major}.{gpu.minor},",
          f"{gpu.multi_processor_count} multiprocessors, {gpu.total_memory / 2**30:.0f} GiB")
"""
SELF_CHECK = """
import json, sys, torch, torch_fullqr as fq
for dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
    fq.full_qr(torch.randn(8, 5, 3, dtype=dtype, device="cuda"))
info = fq.backend_info()
print(json.dumps(info, indent=1), flush=True)
record = info["cuda"]["devices"].get("cuda:0")
if not record or record["failure"] or len(record["passed"]) < 4:
    sys.exit("The CUDA kernels are not in use, so the later steps do not measure them.")
"""


@dataclass
class Step:
    title: str
    command: list[str]
    environment: dict[str, str] = field(default_factory=dict)
    tables: Path | None = None  # Markdown that the command writes


@dataclass
class Outcome:
    title: str
    status: str
    minutes: float = 0.0
    details: str = ""


def obstacle() -> str | None:
    """Why there can be no report, if so."""
    advice = (
        "Activate an environment whose torch can use your GPU, or name its interpreter: "
        "make gpu-report GPU_PYTHON=/path/to/python"
    )
    if find_spec("torch") is None:
        return f"{sys.executable} has no torch. {advice}"
    import torch

    if torch.version.cuda is None:
        return f"No GPU can be used: torch {torch.__version__} was built without CUDA. {advice}"
    if not torch.cuda.is_available():
        return f"No GPU: torch {torch.__version__} finds none. Check the driver with nvidia-smi."
    if missing := [name for name in PACKAGES if find_spec(name) is None]:
        return f"Install these first: {sys.executable} -m pip install {' '.join(missing)}"
    return None


def toolkit_program(name: str) -> str:
    """Its path where setup.py would look for nvcc, or else the bare name."""
    home = os.environ.get("CUDA_HOME")
    places = [f"{home}/bin/{name}", name] if home else [name, f"/usr/local/cuda/bin/{name}"]
    return next(filter(None, map(shutil.which, places)), name)


def steps(scratch: Path) -> list[Step]:
    python, here = sys.executable, "tests/backends/cuda"
    pytest = [python, "-m", "pytest", "-q", "--tb=short", "--color=no"]
    sanitizer = [toolkit_program("compute-sanitizer"), "--error-exitcode", "1", "--tool"]
    return [
        Step("Commit", ["git", "describe", "--always", "--dirty"]),
        Step("Versions and devices", [python, "-c", VERSIONS]),
        Step("Driver", ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv"]),
        Step("Toolkit", [toolkit_program("nvcc"), "--version"]),
        Step("Build", [python, "setup.py", "build_ext", "--inplace"], {"FULLQR_BUILD_CUDA": "1"}),
        Step("Self-check", [python, "-c", SELF_CHECK]),
        Step("CUDA tests", [*pytest, here, "-k", "gpu"]),
        Step("Test suite", [*pytest, "--device", "cuda", "--ignore", here]),
        *(
            Step(
                f"compute-sanitizer {tool}",
                [*sanitizer, tool, *pytest, f"{here}/test_kernels.py", "-k", "gpu"],
                # An overrun would otherwise land unseen in torch's pool.
                {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"},
            )
            for tool in ("memcheck", "racecheck", "synccheck")
        ),
        Step(
            "Benchmarks",
            [python, "-m", "benchmarks", "--device", "cuda", "--output", str(scratch)],
            tables=scratch / "results.md",
        ),
    ]


def anonymous(text: str) -> str:
    """The text without the paths and names that tell whose machine this is."""
    places = {str(Path.home()): "~", sys.prefix: "<environment>", str(ROOT): "."}
    for place in sorted(places.keys() - {"/", "/usr"}, key=len, reverse=True):
        text = re.sub(rf"{re.escape(place)}(?![\w-])", places[place], text)
    text = re.sub(r"/(home|Users)/[^/\s]+", "~", text)
    names = [(platform.node(), "<host>"), (platform.node().split(".")[0], "<host>")]
    with suppress(KeyError, OSError):  # a container's user may have no name
        names.append((getpass.getuser(), "<user>"))
    for name, stand_in in names:
        if name:
            text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", stand_in, text)
    return text


def abridged(output: str) -> str:
    lines = output.strip().splitlines()
    if (excess := len(lines) - 2 * KEPT_LINES) > 0:
        lines[KEPT_LINES:-KEPT_LINES] = [f"[{excess} lines left out]"]
    return "\n".join(lines)


def run(step: Step, minutes: float) -> Outcome:
    """Each step is a process of its own, since an invalid access spoils a process for good."""
    if shutil.which(step.command[0]) is None:
        return Outcome(step.title, f"skipped: {step.command[0]} is not installed")
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"} | step.environment
    start = time.monotonic()
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(
            step.command, cwd=ROOT, env=environment, start_new_session=True, **streams
        )
        try:
            code = process.wait(60 * minutes)
            status = f"failed with status {code}" if code else "passed"
        except subprocess.TimeoutExpired:
            status = f"failed to end within {minutes:g} minutes"
        finally:
            if process.poll() is None:  # its children would keep the GPU
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        log.seek(0)
        output = abridged(log.read())
    command = shlex.join("..." if "\n" in word else word for word in step.command)
    details = f"````text\n$ {command}\n{output}\n````\n"
    if step.tables and step.tables.exists():
        details += f"\n{step.tables.read_text()}"
    return Outcome(step.title, status, (time.monotonic() - start) / 60, details)


def markdown(outcomes: list[Outcome]) -> str:
    lines = ["# torch_fullqr on a GPU\n", "| Step | Outcome | Minutes |", "| --- | --- | --: |"]
    lines += [f"| {o.title} | {o.status} | {o.minutes:.1f} |" for o in outcomes]
    lines += [f"\n## {o.title}\n\n{o.details}" for o in outcomes if o.details]
    return anonymous("\n".join(lines))


def report(steps: list[Step], path: Path, minutes: float) -> bool:
    """Whether no step failed. The file is kept up to date, so an interrupted run leaves one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    outcomes = [Outcome(step.title, "not run") for step in steps]
    path.write_text(markdown(outcomes), encoding="utf-8")
    for index, step in enumerate(steps):
        print(f"[{index + 1}/{len(steps)}] {step.title}: ", end="", flush=True)
        outcomes[index] = run(step, minutes)
        print(outcomes[index].status)
        path.write_text(markdown(outcomes), encoding="utf-8")
    return not any(outcome.status.startswith("failed") for outcome in outcomes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "gpu-report.md")
    parser.add_argument("--minutes", type=float, default=60, help="the limit for each step")
    options = parser.parse_args()
    if reason := obstacle():
        sys.exit(reason)
    with tempfile.TemporaryDirectory() as scratch:
        passed = report(steps(Path(scratch)), options.output, options.minutes)
    print(f"The report is {options.output}. Please look it over and send it, whatever it says.")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()

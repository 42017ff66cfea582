"""The host in place of a GPU: CPU tensors take the CUDA route, into the emulator's module."""

import importlib.util
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch

from torch_fullqr._backends import availability, select
from torch_fullqr._backends.cuda import check as cuda_check
from torch_fullqr._backends.cuda import launch as cuda

ROOT = Path(__file__).parents[3]
BUILD = ROOT / "build" / "cuda"
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
ROOMY, CRAMPED, MISSING = range(3)  # devices of emulator.h, by their shared memory


def load_module(path):
    # pybind11 keeps one module for each name.
    spec = importlib.util.spec_from_file_location(f"{Path(path).parent.name}._cuda", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def emulator():
    """The build that FULLQR_EMULATOR names, or else the plain one, brought up to date."""
    if "FULLQR_EMULATOR" in os.environ:
        return load_module(os.environ["FULLQR_EMULATOR"])
    pytest.importorskip("pybind11")
    target = (BUILD / "plain" / "_cuda.so").relative_to(ROOT)
    command = [
        "make",
        "-s",
        "-f",
        "tests/backends/cuda/checks.mk",
        f"PYTHON={sys.executable}",
        target,
    ]
    subprocess.run(command, cwd=ROOT, check=True)
    return load_module(ROOT / target)


class Host:
    """Stands in for the extension and for torch's CUDA state, and records the launches."""

    def __init__(self):
        self.kernels = emulator().kernels
        self.device, self.stream, self.capturing = ROOMY, 0, False
        self.guards = 0
        self.launches = []

    @contextmanager
    def guard(self, device):
        self.guards += 1
        try:
            yield
        finally:
            self.guards -= 1

    def current_stream(self):
        assert self.guards, "the current stream is that of the current device"
        return SimpleNamespace(device_index=self.device, cuda_stream=self.stream)

    def run(self, kernel, batch, operands, options, dtype, device, stream, *others):
        assert self.guards, "torch must restore the current device after a launch"
        plan = emulator().run(kernel, batch, operands, options, dtype, device, stream, *others)
        self.launches.append(
            SimpleNamespace(kernel=self.kernels[kernel], batch=batch, plan=plan, stream=stream)
        )


@contextmanager
def host_as_gpu():
    host = Host()
    with ExitStack() as stack:
        for owner, name, value in [
            (cuda, "extension", host),
            (cuda, "serves", lambda device: device.type == "cpu"),
            (cuda_check, "records", {}),
            (availability, "_has_kernels", lambda: False),
            (torch.cuda, "device", host.guard),
            (torch.cuda, "current_stream", host.current_stream),
            (torch.cuda, "is_current_stream_capturing", lambda: host.capturing),
        ]:
            stack.enter_context(patch.object(owner, name, value))
        stack.enter_context(torch.device("cpu"))
        stack.enter_context(select.force())  # forgets the choices made before and within
        yield host

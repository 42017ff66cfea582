"""cuda/runtime.cu against a stub of the CUDA runtime that checks each call."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow  # compiles
STUB = Path(__file__).parent / "stub"
SOURCES = Path(__file__).parents[3] / "csrc"
KIB = 1024
LIMITS = {0: (108, 163 * KIB), 1: (84, 99 * KIB)}  # of the stub's devices
WITHOUT_IMAGE = 2
ENQUEUED = ("count", "function", "device", "stream", "blocks", "threads", "shared", "intact")


def toolkit_headers():
    if (nvcc := shutil.which("nvcc")) is None:
        pytest.skip("needs nvcc")
    plan = subprocess.run([nvcc, "--dryrun", "-c", "any.cu"], capture_output=True, text=True)
    found = re.search(r'INCLUDES="-I([^"]+)"', plan.stderr)
    return found[1] if found else "/usr/include"


@pytest.fixture(scope="module", params=["stub", "toolkit"])
def library(request, tmp_path_factory):
    """With NVIDIA's headers, a signature that the stub has wrong is a compile error."""
    headers = [f"-I{STUB}"] if request.param == "stub" else ["-isystem", toolkit_headers()]
    path = tmp_path_factory.mktemp(request.param) / "runtime.so"
    command = [
        *shlex.split(os.environ.get("CXX", "c++")),
        *("-std=c++17", "-Wall", "-Wextra", "-Werror", "-fPIC", "-shared"),
        # The calls must not bind to a real runtime that torch has loaded.
        *("-Wl,-Bsymbolic", "-Wl,--no-undefined"),
        *("-DFULLQR_TARGET=cuda", f"-I{SOURCES}", *headers),
        *("-x", "c++", SOURCES / "cuda" / "runtime.cu", STUB / "stub.cpp", "-o", path),
    ]
    subprocess.run(command, check=True)
    library = ctypes.CDLL(str(path))
    library.run.restype = ctypes.c_char_p
    return library


@pytest.fixture
def launch(library):
    def launch(device=0, function=0, stream=-1, blocks=1, threads=32, shared=0):
        limits, enqueued = (ctypes.c_int * 2)(), (ctypes.c_int64 * len(ENQUEUED))()
        if error := library.run(
            device, function, stream, blocks, threads, shared, limits, enqueued
        ):
            assert enqueued[0] == 0
            raise RuntimeError(error.decode())
        return dict(zip(ENQUEUED, enqueued, strict=True), limits=tuple(limits))

    library.reset()
    return launch


@pytest.mark.parametrize("ordinal", LIMITS)
@pytest.mark.parametrize("side_stream", [False, True])
def test_launch_arrives_as_planned(launch, ordinal, side_stream):
    plan = {"function": 1, "blocks": 2**31 - 1, "threads": 256, "shared": 1000}
    plan |= {"device": ordinal, "stream": ordinal if side_stream else -1}
    assert launch(**plan) == {**plan, "count": 1, "intact": True, "limits": LIMITS[ordinal]}


def test_each_thread_sets_its_device(launch):
    assert launch(device=1)["device"] == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(launch, device=1, stream=1).result()["device"] == 1
    assert launch(device=0)["device"] == 0


def test_shared_memory_is_asked_for_by_function_and_device(launch, library):
    for device, (_, most) in LIMITS.items():
        for function in (0, 1):
            launch(device, function, shared=48 * KIB)
            assert library.opt_in(function, device) == 0
            for shared in (48 * KIB + 1, most, 50 * KIB):
                assert launch(device, function, shared=shared)["shared"] == shared
                # Any less could undercut a launch that another thread is about to make.
                assert library.opt_in(function, device) == most


def test_empty_grid_is_not_launched(launch):
    assert launch(blocks=0)["count"] == 0


@pytest.mark.parametrize(
    ("plan", "call", "error"),
    [
        ({"device": 3}, "cudaSetDevice", "InvalidDevice"),
        ({"device": -1}, "cudaSetDevice", "InvalidDevice"),
        ({"function": 2}, "cudaLaunchKernel", "InvalidDeviceFunction"),
        ({"stream": 1}, "cudaLaunchKernel", "InvalidResourceHandle"),
        ({"blocks": -1}, "cudaLaunchKernel", "InvalidConfiguration"),
        ({"threads": 0}, "cudaLaunchKernel", "InvalidConfiguration"),
        ({"threads": 1025}, "cudaLaunchKernel", "InvalidConfiguration"),
        ({"threads": 1024}, "cudaLaunchKernel", "InvalidValue"),
        ({"device": 1, "shared": 99 * KIB + 1}, "cudaLaunchKernel", "InvalidValue"),
    ],
    ids=str,
)
def test_refusals_are_named(launch, plan, call, error):
    with pytest.raises(RuntimeError, match=f"^{call} failed with cudaError{error}: its descr"):
        launch(**plan)
    assert launch()["count"] == 1


@pytest.mark.parametrize(("shared", "call"), [(0, "LaunchKernel"), (60 * KIB, "FuncSetAttribute")])
def test_missing_image_comes_with_a_remedy(launch, shared, call):
    message = f"cuda{call} failed with cudaErrorNoKernelImageForDevice.*TORCH_CUDA_ARCH_LIST"
    with pytest.raises(RuntimeError, match=message):
        launch(WITHOUT_IMAGE, shared=shared)

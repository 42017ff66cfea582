"""Batches of small matrices against a C++ loop over Eigen's fixed-size types."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

import torch_fullqr as fq

from .measure import Meter, MissingPeer, Row, label

SHAPES = [(16384, 3, 2), (16384, 4, 4), (16384, 8, 4), (4096, 16, 8), (1024, 32, 16)]
HEADERS = Path(os.environ.get("EIGEN3_INCLUDE_DIR", "/usr/include/eigen3"))


def _compiled(m: int, n: int) -> ctypes.CDLL:
    flags = ["-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-fPIC", "-shared", "-w"]
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "eigen.so", Path(__file__).with_suffix(".cpp")
        compiler = shlex.split(os.environ.get("CXX", "c++"))
        sizes = f"-DROWS={m}", f"-DCOLUMNS={n}"
        subprocess.run(
            [*compiler, *flags, *sizes, f"-I{HEADERS}", source, "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


def _call(function, *tensors: torch.Tensor) -> None:
    function(ctypes.c_long(len(tensors[0])), *(ctypes.c_void_p(X.data_ptr()) for X in tensors))


def _row(meter: Meter, batch: int, m: int, n: int) -> Row:
    peer, new = _compiled(m, n), partial(torch.randn, batch, dtype=torch.float64)
    A, b, Q, R, x = new(m, n), new(m), new(m, m), new(n, m), new(n)
    calls = partial(_call, peer.full_qr, A, Q, R), partial(_call, peer.lstsq, A, b, x)
    times = meter.seconds(*calls, partial(fq.full_qr, A), partial(fq.lstsq, A, b))
    torch.testing.assert_close((Q.mT, R.mT), tuple(fq.full_qr(A)))
    torch.testing.assert_close(x, fq.lstsq(A, b).solution)
    return {
        "case": label((batch, m, n)),
        "`full_qr` over `HouseholderQR`": times[0] / times[2],
        "`lstsq` over `ColPivHouseholderQR`": times[1] / times[3],
    }


def eigen(meter: Meter) -> Iterator[Row]:
    """Speed-up over fixed-size Eigen on one core, without a gradient"""
    if meter.device.type != "cpu" or not (HEADERS / "Eigen").is_dir():
        raise MissingPeer(f"it needs the CPU, and Eigen in {HEADERS} (Debian's libeigen3-dev)")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for shape in SHAPES:
            yield _row(meter, *shape)
    finally:
        torch.set_num_threads(threads)

"""How near the kernels come to the machine's limits, and how they scale."""

from collections.abc import Iterator
from functools import partial

import torch

import torch_fullqr as fq
from torch_fullqr._backends.select import force
from torch_fullqr._ops.base.arithmetic import matmul

from .measure import Call, Meter, Row, label, with_backward
from .peers import SHAPES, SINGLES


def _full_qr(shape: tuple[int, ...]) -> Call:
    return with_backward(fq.full_qr, torch.randn(shape, dtype=torch.float64))


def _cost(batch: int, m: int, n: int) -> tuple[float, float]:
    """The bytes that `full_qr` and its backward pass must move in float64, and their flops."""
    # A in, Q and R out; then G_Q, Q1 and the triangles of R and G_R in, G_A out.
    entries = 2 * m * m + 4 * m * n + n * n
    forward = (2 * m * n * n - 2 * n**3 / 3) + (2 * m * n * n - n**3) + 2 * (m - n / 2) ** 2 * n
    backward = 4 * m * (m - n) * n + 6 * (m - n) * n * n + 5 * m * n * n
    return 8 * batch * entries, batch * (forward + backward)


def roofline(meter: Meter) -> Iterator[Row]:
    """`full_qr`, forward and backward in float64, against the machine's limit"""
    source, target = torch.randn(2, 2**24, dtype=torch.float64)
    square, product = torch.randn(2, 1536, 1536, dtype=torch.float64)
    probes = partial(target.copy_, source), partial(torch.mm, square, square, out=product)
    probes += (partial(matmul, square.mT, square.mT),)  # MKL leaves AVX-512 unused on AMD
    for shape in SHAPES + SINGLES:
        copy, *multiply, ours = meter.seconds(*probes, _full_qr(shape))
        bandwidth, peak = 2 * source.nbytes / copy, 2 * len(square) ** 3 / min(multiply)
        size, flops = _cost(*shape)
        yield {
            "case": label(shape),
            "copy GB/s": bandwidth / 1e9,
            "product Gflop/s": peak / 1e9,
            "bound by": "memory" if size / bandwidth > flops / peak else "arithmetic",
            "share of the limit": max(size / bandwidth, flops / peak) / ours,
        }


def cores(meter: Meter) -> Iterator[Row]:
    """The same call with less of the processor: time over that of the default"""
    if meter.device.type != "cpu":
        return
    threads, narrower = torch.get_num_threads(), fq.backend_info()["instruction_sets"][1:]
    for shape in SHAPES + SINGLES:
        call = _full_qr(shape)
        (default,) = meter.seconds(call)
        torch.set_num_threads(1)
        row: Row = {
            "case": label(shape),
            f"1 of {threads} threads": meter.seconds(call)[0] / default,
        }
        torch.set_num_threads(threads)
        for vectors in narrower:
            with force(instruction_set=vectors):
                row[vectors] = meter.seconds(call)[0] / default
        yield row


def scaling(meter: Meter) -> Iterator[Row]:
    """Growth at ten times the size, forward and backward in float64"""
    cases = [
        ("full_qr", (100_000, 8, 4), 0),
        ("full_qr", (1000, 64, 32), 0),
        ("full_qr", (4, 400, 16), 1),
        ("qr", (1, 200_000, 16), 1),
        ("geqrf", (1, 200_000, 16), 1),
        ("pinv", (1, 200_000, 16), 1),
    ]
    for name, small, axis in cases:
        large = tuple(10 * size if i == axis else size for i, size in enumerate(small))
        calls = [
            with_backward(getattr(fq, name), torch.randn(shape, dtype=torch.float64))
            for shape in (small, large)
        ]
        times, peaks = meter.seconds(*calls), [meter.peak_bytes(call) for call in calls]
        yield {
            "case": f"`{name}` from {label(small)}, more {'rows' if axis else 'matrices'}",
            "flops and output": 100.0 if name == "full_qr" and axis else 10.0,
            "time": times[1] / times[0],
            "peak memory": peaks[1] / peaks[0],
        }

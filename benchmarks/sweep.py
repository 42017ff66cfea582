"""Whether anyone loses by switching from `torch.linalg.qr`."""

from collections.abc import Iterator
from functools import partial

import torch

import torch_fullqr as fq

from .measure import Meter, Row, label, with_backward

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
# Steps of two at most, so that a cliff between two paths would show.
SHAPES = [
    *((batch, 2, 2) for batch in (1, 10, 1000, 100_000)),
    *((batch, 8, 8) for batch in (1, 10, 1000, 100_000)),
    *((batch, 16, 16) for batch in (1, 4, 1000)),
    *((batch, size, size) for size in (24, 32, 48, 64, 128) for batch in (1, 100)),
    *((1, size, size) for size in (256, 512, 1024, 2048)),
    (8, 256, 256),
    *((1000, 4, 16), (100, 32, 128), (1, 16, 4096), (1, 256, 2048)),
    *((1000, 100, 3), (10, 1000, 10), (1, 4096, 32), (1, 4096, 512), (1, 200_000, 16)),
]


def qr(meter: Meter) -> Iterator[Row]:
    """Speed-up of reduced `qr` over `torch.linalg.qr`, without and with the backward pass"""
    for shape in SHAPES:
        row: Row = {"case": label(shape)}
        for dtype in DTYPES:
            A, functions = torch.randn(shape, dtype=dtype), (torch.linalg.qr, fq.qr)
            forward = meter.seconds(*(partial(f, A) for f in functions))
            both = meter.seconds(*(with_backward(f, A) for f in functions))
            name = str(dtype).removeprefix("torch.")
            row[name], row[f"{name}, gradient"] = (peer / ours for peer, ours in (forward, both))
        yield row

"""One small matrix, where the time is that of the call itself."""

from collections.abc import Iterator
from functools import partial

import torch

import torch_fullqr as fq

from .measure import Call, Meter, Row, with_backward

_TIMES = 50  # a clock is too coarse for one call


def _looped(call: Call) -> Call:
    return lambda: [call() for _ in range(_TIMES)]


def small_calls(meter: Meter) -> Iterator[Row]:
    """One matrix of 12 x 6: microseconds for a call"""
    A, B = torch.randn(12, 6, dtype=torch.float64), torch.randn(12, 2, dtype=torch.float64)
    packed, linalg = tuple(torch.geqrf(A)), torch.linalg
    calls = {
        "qr": (linalg.qr, fq.qr, A),
        "geqrf": (torch.geqrf, fq.geqrf, A),
        "householder_product": (linalg.householder_product, fq.householder_product, *packed),
        "ormqr": (torch.ormqr, fq.ormqr, *packed, B),
        "lstsq": (lambda A, B: linalg.lstsq(A, B)[0], lambda A, B: fq.lstsq(A, B)[0], A, B),
        "pinv": (linalg.pinv, fq.pinv, A),
    }
    for name, (peer, ours, *inputs) in calls.items():
        forms = [partial(f, *inputs) for f in (peer, ours)]
        forms += [with_backward(f, *inputs) for f in (ours, peer) if f is not torch.geqrf]
        times = [1e6 * time / _TIMES for time in meter.seconds(*map(_looped, forms))]
        yield {
            "case": f"`{name}`",
            "torch": times[0],
            "ours": times[1],
            "with gradient: torch": times[3] if len(times) > 3 else "none",
            "gradient, ours": times[2],
        }

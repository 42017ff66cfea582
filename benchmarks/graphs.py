"""What a call costs in a compiled graph or under vmap, beside the same call in eager mode."""

from collections.abc import Iterator
from functools import partial

import torch

import torch_fullqr as fq

from .measure import Meter, Row, label, with_backward

SHAPES = [(4096, 16, 8), (1, 2048, 256)]


def graphs(meter: Meter) -> Iterator[Row]:
    """Time under `torch.compile` and `vmap`, in units of the eager call"""
    for batch, m, n in SHAPES:
        sizes = (m, n), (m,), (n // 4, n), (n // 4,)
        A, b, B, d = (torch.randn(batch, *size, dtype=torch.float64) for size in sizes)
        calls = {
            "full_qr": (lambda A: fq.full_qr(A).R, A[:, : 2 * n]),
            "lstsq": (lambda A, b: fq.lstsq(A, b).solution, A, b),
            "lse": (lambda *inputs: fq.lse(*inputs).solution, A, b, B, d),
            "null_space": (lambda B: fq.null_space(B, rank=B.shape[-2]), B),
            "linalg.lstsq": (lambda A, b: fq.linalg.lstsq(A, b).solution, A, b),
        }
        for name, (f, *inputs) in calls.items():
            torch.compiler.reset()
            forms = f, torch.compile(f, fullgraph=True), torch.vmap(f)
            plain = meter.seconds(*(partial(g, *inputs) for g in forms))
            tracked = meter.seconds(*(with_backward(g, *inputs) for g in forms))
            yield {
                "case": f"`{name}` {label(inputs[0].shape)}",
                "eager ms": 1e3 * plain[0],
                "compiled": plain[1] / plain[0],
                "`vmap`": plain[2] / plain[0],
                "with gradient: eager ms": 1e3 * tracked[0],
                "gradient, compiled": tracked[1] / tracked[0],
                "gradient, `vmap`": tracked[2] / tracked[0],
            }

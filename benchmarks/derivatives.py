"""What forward mode and second derivatives cost beside a gradient."""

from collections.abc import Iterator

import torch
from torch.autograd import grad
from torch.func import jvp

import torch_fullqr as fq

from .measure import Meter, Row, label

SHAPES = [(8192, 6, 3), (512, 32, 16), (1, 400, 100)]


def _row(meter: Meter, name: str, shape: tuple[int, ...]) -> Row:
    A, D, b = (torch.randn(size, dtype=torch.float64) for size in (shape, shape, shape[:2]))
    others = {"lstsq": (b,), "householder_product": (torch.rand_like(A[:, 0]),)}.get(name, ())

    def f(A):
        result = getattr(fq, name)(A, *others)
        return result[0] if isinstance(result, tuple) else result

    X, G = A.clone().requires_grad_(), torch.randn_like(f(A))
    gradient, tangent, second = meter.seconds(
        lambda: grad(f(X), X, G),
        lambda: jvp(f, (A,), (D,)),
        lambda: grad(grad(f(X), X, G, create_graph=True), X, D),
    )
    return {
        "case": f"`{name}` {label(shape)}",
        "gradient ms": 1e3 * gradient,
        "`jvp`": tangent / gradient,
        "Hessian-vector product": second / gradient,
    }


def derivatives(meter: Meter) -> Iterator[Row]:
    """Other derivatives, in units of one forward and backward pass"""
    for name in ("full_qr", "lstsq", "geqrf", "householder_product"):
        for shape in SHAPES:
            yield _row(meter, name, shape)

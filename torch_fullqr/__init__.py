"""Exactly differentiable QR factorizations for PyTorch, and the solvers built on them."""

from ._backends.info import backend_info
from ._factorizations import full_qr, lq, ql, qr, rq
from ._reflectors import apply_wy, compact_wy, geqrf, householder_product, ormqr

__all__ = [
    "apply_wy",
    "backend_info",
    "compact_wy",
    "full_qr",
    "geqrf",
    "householder_product",
    "lq",
    "ormqr",
    "ql",
    "qr",
    "rq",
]

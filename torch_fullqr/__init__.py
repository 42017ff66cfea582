"""Exactly differentiable QR factorizations for PyTorch, and the solvers built on them."""

from . import bases
from ._backends.info import backend_info
from ._conditioning import glm_cond, lse_cond
from ._constrained import glm, glm_ex, lse, lse_ex
from ._factorizations import full_qr, lq, ql, qr, rq
from ._fit.api import fit
from ._fit.result import FitResult
from ._fit.status import FitStatus
from ._generalized import gqr, grq, pivoted_gqr
from ._least_squares import lstsq, pinv, project
from ._orthogonal import orthogonal
from ._pivoted import null_space, pivoted_qr
from ._reflectors import apply_wy, compact_wy, geqrf, householder_product, ormqr
from ._varpro import VarPro

__all__ = [
    "FitResult",
    "FitStatus",
    "VarPro",
    "apply_wy",
    "backend_info",
    "bases",
    "compact_wy",
    "fit",
    "full_qr",
    "geqrf",
    "glm",
    "glm_cond",
    "glm_ex",
    "gqr",
    "grq",
    "householder_product",
    "lq",
    "lse",
    "lse_cond",
    "lse_ex",
    "lstsq",
    "null_space",
    "ormqr",
    "orthogonal",
    "pinv",
    "pivoted_gqr",
    "pivoted_qr",
    "project",
    "ql",
    "qr",
    "rq",
]

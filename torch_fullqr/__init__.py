"""Exactly differentiable QR factorizations for PyTorch, and the solvers built on them."""

from . import _compatibility, bases, linalg
from ._api.conditioning import glm_cond, lse_cond
from ._api.constrained import glm, glm_ex, lse, lse_ex
from ._api.explicit import full_qr, lq, ql, qr, rq
from ._api.generalized import gqr, grq, pivoted_gqr
from ._api.least_squares import lstsq, pinv, project
from ._api.null_space import null_space
from ._api.orthogonal import orthogonal
from ._api.pivoted import pivoted_qr
from ._api.reflectors import apply_wy, compact_wy, geqrf, householder_product, ormqr
from ._api.varpro import VarPro
from ._backends.availability import backend_info
from ._fit.api import fit
from ._fit.iteration.status import FitStatus
from ._fit.results.result import FitResult

__version__ = "0.2.0"

_compatibility.install()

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
    "linalg",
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

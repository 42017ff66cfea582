"""Exactly differentiable QR factorizations for PyTorch, and the solvers built on them."""

from . import _compatibility, bases, linalg
from ._backends.info import backend_info
from ._factorizations.explicit import full_qr, lq, ql, qr, rq
from ._factorizations.generalized import gqr, grq, pivoted_gqr
from ._factorizations.pivoted import pivoted_qr
from ._factorizations.reflectors import apply_wy, compact_wy, geqrf, householder_product, ormqr
from ._fit.api import fit
from ._fit.iteration.status import FitStatus
from ._fit.results.result import FitResult
from ._modules.orthogonal import orthogonal
from ._modules.varpro import VarPro
from ._solvers.conditioning import glm_cond, lse_cond
from ._solvers.constrained import glm, glm_ex, lse, lse_ex
from ._solvers.least_squares import lstsq, pinv, project
from ._solvers.null_space import null_space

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

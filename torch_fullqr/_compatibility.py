"""What pickles need of the package: the names that they hold, and 0.1's form of a `FitResult`.

A pickle names a class or function by its module. Ours keep the module that they were released in,
wherever their code is, so old and new pickles hold the same names. Never remove or change one.
"""

import sys
from types import ModuleType
from typing import Any

import torch

from ._api import (
    conditioning,
    constrained,
    explicit,
    generalized,
    least_squares,
    null_space,
    orthogonal,
    pivoted,
    reflectors,
    varpro,
)
from ._backends import availability
from ._backends.fit_signatures import Box
from ._base.modes import constants
from ._fit.arrays import first
from ._fit.iteration import status
from ._fit.iteration.solution import Solution
from ._fit.linear.losses import Loss
from ._fit.linear.system import norm
from ._fit.models import builtin
from ._fit.models.definition import Definition
from ._fit.models.model import Form, Model
from ._fit.problem.data import by_point
from ._fit.problem.problem import Layout, Problem
from ._fit.results import result, state
from ._fit.results.uncertainty import Uncertainty, estimate

# The module in a pickle, the one that has the code, and the names.
_MOVED = [
    ("_factorizations", explicit, "qr full_qr lq rq ql QRResult LQResult RQResult QLResult"),
    ("_generalized", generalized, "gqr grq pivoted_gqr GQRResult GRQResult PivotedGQRResult"),
    ("_pivoted", pivoted, "pivoted_qr PivotedQRResult"),
    ("_pivoted", null_space, "null_space"),
    ("_reflectors", reflectors, "geqrf compact_wy householder_product ormqr apply_wy"),
    ("_reflectors", reflectors, "GeqrfResult CompactWYResult"),
    ("_least_squares", least_squares, "lstsq pinv project LstsqResult"),
    ("_constrained", constrained, "lse lse_ex glm glm_ex"),
    ("_constrained", constrained, "LSEResult LSEExResult GLMResult GLMExResult"),
    ("_conditioning", conditioning, "lse_cond glm_cond ConditionResult"),
    ("_orthogonal", orthogonal, "orthogonal Orthonormal"),
    ("_varpro", varpro, "VarPro VarProResult _Shared"),
    ("_backends.info", availability, "backend_info"),
    ("_fit.builtin", builtin, "Basis Part"),
    ("_fit.status", status, "FitStatus"),
    ("_fit.result", result, "FitResult"),
]


class _Attributes:
    """Stands in for an internal object of 0.1, and only holds its attributes."""


class _Fields(tuple[Any, ...]):
    """Likewise for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


# What 0.1 pickled inside a FitResult.
_GONE: dict[str, dict[str, type]] = {
    "_fit.automatic": {"Automatic": _Attributes},
    "_fit.builtin": {"Expansion": _Attributes, "Term": _Fields},
    "_fit.model": {"Model": _Attributes},
    "_fit.problem": {"Problem": _Attributes, "Layout": _Fields},
    "_fit.solve": {"Solution": _Fields},
    "_fit.uncertainty": {"Uncertainty": _Fields},
}


def _estimate_0_1(old: Any, solution: _Fields) -> Uncertainty:
    form = Form(old.model.per_curve_x, old.model.is_complex)
    definition = Definition(old.model.basis, old.model.offset, old.start.shape[1])
    model = Model(definition, first(old.start), old.x, form).prepare()
    used = limits = None
    if old.omit_nan:
        used = ~(
            old.y if old.weights is None else old.y + 0 * old.weights.nan_to_num(torch.nan)
        ).isnan()
        missing = by_point(old.x.isnan(), 2 * form.per_curve_x, model.points)
        used = used if missing is None else used & ~missing
    if old.nonnegative is not None:
        lower = old.start.new_zeros(model.n).where(old.nonnegative, -torch.inf)
        limits = torch.stack([lower, lower.abs() + torch.inf], -1).expand(*old.y.shape[:2], -1, -1)
    box = torch.stack(Box(lower=old.lower, upper=old.upper, start=old.start), -1)
    problem = Problem(
        model, old.x, old.y, old.weights, used, box, limits, Loss(), Layout(*old.layout)
    )
    alpha, c, residual, *ends = solution
    return estimate(problem, Solution(alpha, c, residual, norm(residual.flatten(1), -1), *ends))


def _restore_0_1(self: result.FitResult, old: dict[str, Any]) -> None:
    """Later releases pickle the `state_dict` instead, and so never come here."""
    with constants():
        known = old["_estimated"][0] if old["_estimated"] else _estimate_0_1(*old["_pending"])
    saved = {name: old[name] for name in state.VALUES} | Uncertainty(*known)._asdict()
    saved |= {"format": 1, "x": old["_x"], "y": old["_y"], "per_curve_x": old["_per_curve_x"]}
    vars(self).update(state.unpack(saved, old["_basis"], old["_offset"]))


def _module(name: str) -> ModuleType:
    """Importing the package comes first in an import of its modules, which then finds these."""
    name = f"{__package__}.{name}"
    return sys.modules.setdefault(name, ModuleType(name))


def install() -> None:
    """Make the stored names resolve."""
    for stored, source, names in _MOVED:
        module = _module(stored)
        vars(module).setdefault("__file__", source.__file__)  # for `inspect.getsource`
        for name in names.split():
            value = vars(module)[name] = getattr(source, name)
            value.__module__ = module.__name__
    for stored, stand_ins in _GONE.items():
        vars(_module(stored)).update(stand_ins)
    result.FitResult.__setstate__ = _restore_0_1  # type: ignore[attr-defined]

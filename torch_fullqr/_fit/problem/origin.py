"""Measures x from among the data, where a built-in basis would otherwise lose its columns."""

from dataclasses import replace
from itertools import zip_longest
from math import inf

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.torch_private import as_array
from ..._base.warning import warn
from ..models.builtin import Expansion
from ..models.definition import located
from ..models.families import EXPONENTIAL, POWER
from .problem import Problem

# Closer to zero than this part of its range, x needs no origin.
_NEAR = 1 / 64


def _local_parts(expansion: Expansion, limits: Tensor | None) -> tuple[bool, ...]:
    """The parts that gain from an origin, and whose bounds mean the same with one."""
    marks = []
    for placed, span in expansion.spans():
        gains = bool(placed.family.relocate) and not (
            placed.family is POWER and placed.members == 1
        )
        if gains and limits is not None:
            # An origin leaves the leading coefficient of a polynomial as it is.
            own = limits[..., span.start : span.stop - (placed.family is POWER), :]
            gains = bool((own.isinf() | ((own == 0) & (placed.family is EXPONENTIAL))).all())
        marks.append(gains)
    return tuple(marks)


def _origin(problem: Problem) -> Tensor | None:
    """The value of x in use that is nearest to zero, for all curves or for each, if any is far."""
    x, selectors = problem.x, [X for X in (problem.weights, problem.used) if X is not None]
    if x.ndim == 1 and not (selectors or problem.split_rows):
        values = as_array(x)
        low, high = float(values.min()), float(values.max())
        if high - low < inf:
            nearest = min(max(0, low), high)
            return x.new_full((1,), nearest) if abs(nearest) > _NEAR * (high - low) else None
    x, counts = x.detach(), x.isfinite()
    for selected in selectors:
        once = selected[tuple(slice(None if stride else 1) for stride in selected.stride())] != 0
        counts = counts & (once if x.ndim > 1 else once.any((0, 1)))
    ends = pad(torch.stack([-x, x]).where(counts, -inf), (0, 1), value=-inf).amax(-1, keepdim=True)
    ends = problem.split_rows.gather(ends).amax(0) if problem.split_rows else ends
    lows, highs = -ends[0], ends[1]
    origin = lows.clamp(min=0).minimum(highs)
    origin = origin.where((highs >= lows) & (origin.abs() > _NEAR * (highs - lows)), 0)
    return origin if origin.any() else None


def _warn_of_far_polynomials(
    problem: Problem, expansion: Expansion, local: tuple[bool, ...]
) -> None:
    """One that gets no origin loses its higher terms, and the fit would not show it."""
    degrees = [
        placed.members - 1
        for placed, has_origin in zip_longest(expansion.parts, local)
        if placed.family is POWER and not has_origin
    ]
    if any(degrees) and problem.x.numel() and not problem.x.is_complex():
        x, axis = problem.x.detach(), 2 * problem.model.per_curve_x
        low, high = x.nan_to_num(inf).amin(axis), x.nan_to_num(-inf).amax(axis)
        distance = (low.maximum(-high) / (high - low)).where(high > low, 0).max()
        if distance.clamp(min=0) ** max(degrees) > torch.finfo(x.dtype).eps ** -0.5:
            warn(
                "fit: `x` is too far from zero for a polynomial that has several predictors or "
                "bounded coefficients, so the fit loses accuracy. Subtract a value from among x."
            )


def with_origin(problem: Problem) -> Problem:
    """The same problem, with coefficients that `Definition.relocated` turns into its own."""
    model, x = problem.model, problem.x
    expansion = model.definition.expansion
    is_plain_x = (
        x.ndim == 1 + 2 * model.per_curve_x and x.shape[-1] == model.points and not x.is_complex()
    )
    if not (expansion and any(_local_parts(expansion, None))):
        return problem
    origin = _origin(problem) if is_plain_x else None
    if is_plain_x and origin is None:
        return problem
    local = _local_parts(expansion, problem.limits) if is_plain_x else ()
    _warn_of_far_polynomials(problem, expansion, local)
    if origin is None or not any(local):
        return problem
    x = located(x, origin)
    return replace(problem, x=x, origin=origin, model=model.with_local_parts(local, x))

"""Measures x from among the data, where a built-in basis would otherwise lose its columns."""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.torch_private import as_array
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
            own = limits[..., span, :]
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


def with_origin(problem: Problem) -> Problem:
    """The same problem, with coefficients that `Definition.relocated` turns into its own."""
    model, x = problem.model, problem.x
    expansion = model.definition.expansion
    is_plain_x = (
        x.ndim == 1 + 2 * model.per_curve_x and x.shape[-1] == model.points and not x.is_complex()
    )
    if not (expansion and is_plain_x and any(_local_parts(expansion, None))):
        return problem
    origin = _origin(problem)
    if origin is None or not any(local := _local_parts(expansion, problem.limits)):
        return problem
    x = located(x, origin)
    return replace(problem, x=x, origin=origin, model=model.with_local_parts(local, x))

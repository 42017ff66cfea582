"""Further starts for a fit, from a Sobol sequence."""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..._backends.fit_signatures import LOWER, START, UPPER
from ..._base.torch_private import without_function_modes
from ..models.families import CUSTOM
from ..problem.problem import Problem

# A parameter without bounds varies by up to this factor.
_FACTOR = 4
# Bounds of one sign that differ by more are covered evenly in the logarithm.
_DECADES = 100
_AXES = {"centre": 0, "onset": 0, "centre_x": 0, "centre_y": 1}


def _places(problem: Problem) -> dict[int, tuple[Tensor, Tensor]]:
    """The range of x, for each parameter that a built-in basis knows to be a place in it."""
    model, expansion = problem.model, problem.model.definition.expansion
    parts = (
        [placed for placed in expansion.parts if placed.family is not CUSTOM] if expansion else []
    )
    axes = {
        p.first + i: _AXES[name] for p in parts for i, name in enumerate(p.names) if name in _AXES
    }
    if not axes:
        return {}
    x = problem.x if problem.x.ndim == 2 + 2 * model.per_curve_x else problem.x.unsqueeze(-1)
    x = x.flatten(1, 2) if model.per_curve_x else x[None]
    ends = torch.cat([-x, x], -1).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    ends = torch.nn.functional.pad(ends, (0, 0, 0, 1), value=-torch.inf).amax(1)
    if problem.ties:
        ends = problem.ties.repeated(
            problem.ties.grouped(ends.expand(len(problem.box), -1)).amax(1)
        )
    ends = problem.ranks.gather(ends).amax(0) if problem.ranks else ends
    return {l: (-ends[:, axis], ends[:, x.shape[-1] + axis]) for l, axis in axes.items()}


def scattered(problem: Problem, count: int) -> Tensor:
    """`(count, F, k)`: the problem's own start, then others over finite bounds, else around it."""
    lower, upper, start = (problem.box[..., side].clone() for side in (LOWER, UPPER, START))
    if start.shape[1] == 0:
        return start[None]
    for l, (low, high) in _places(problem).items():
        lower[:, l] = lower[:, l].where(lower[:, l].isfinite(), low.minimum(upper[:, l]))
        upper[:, l] = upper[:, l].where(upper[:, l].isfinite(), high.maximum(lower[:, l]))
    with without_function_modes():
        u = SobolEngine(start.shape[1], scramble=True, seed=0).draw(count - 1)
    u = u.to(start).unsqueeze(1)
    ratio = upper / lower
    is_wide = ratio.isfinite() & (ratio > 0) & ((ratio > _DECADES) | (ratio < 1 / _DECADES))
    between = torch.where(is_wide, lower * ratio**u, lower + u * (upper - lower))
    around = torch.where(start == 0, 2 * u - 1, start * _FACTOR ** (2 * u - 1))
    # What falls beyond a bound on one side comes back between it and the start.
    around = torch.where(around < lower, lower + u * (start - lower), around)
    around = torch.where(around > upper, start + u * (upper - start), around)
    return torch.cat([start[None], torch.where((upper - lower).isfinite(), between, around)])

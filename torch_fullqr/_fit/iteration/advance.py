"""One trust-region iteration (Moré 1978). csrc/fit/advance.h is the same in C++.

Each parameter is measured by the largest norm that its column of J has had, so steps and radii are
in the units of the residual, and nothing depends on the units of alpha. Levenberg-Marquardt damps
a step that is too long, and Gauss-Newton shortens it.

A fit has converged when the part of r that a Gauss-Newton step could remove is a small fraction of
r (Bates and Watts's relative offset), or is rounding error. The sum of squares goes flat before
that part does. From there on a step is judged by whether that part shrinks, and the first step to
fail ends the fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.availability import reaches_kernels
from ..._backends.fit_signatures import ADVANCE, Box, Scalars, Stepping, Vectors
from ..linear.system import norm
from .options import Options
from .status import RUNNING, FitStatus
from .step import Subproblem

# Twice for the square, twice for comparing two values, and the margin of the error estimate.
BLUR_MARGIN = 16
# The first radius, as a part of the size of alpha. A bolder first step saves no iterations from
# random starts, and more often leaps past a peak or a pole.
FIRST_RADIUS = 0.25
# Its least value, as a part of |r|, since alpha may start at zero.
LEAST_RADIUS = 0.01


class State(NamedTuple):
    """What B fits carry from one iteration to the next."""

    lower: Tensor  # (B, k)
    upper: Tensor
    L: Tensor  # the linearization at alpha
    alpha: Tensor  # (B, k), the best point so far
    trial: Tensor  # (B, k), the point to linearize next
    scale: Tensor  # (B, k)
    radius: Tensor  # (B,)
    removable: Tensor  # (B,)
    status: Tensor  # (B,)
    accepted: Tensor  # (B,): whether the last trial point became alpha


def start(box: Tensor) -> State:
    """The state before iteration 0."""
    (B, k, _), zeros = box.shape, box.new_zeros
    given = Box(*box.unbind(-1))
    status = torch.full((B,), RUNNING, device=box.device)
    fields = zeros(B, k + 2, k + 1), given.start, given.start, zeros(B, k), zeros(B), zeros(B)
    return State(given.lower, given.upper, *fields, status, zeros(B, dtype=torch.bool))


def advance(old: State, L: Tensor, iteration: int, options: Options) -> State:
    """Accept or reject the trial point, whose linearization is L; then stop or propose another."""
    if not reaches_kernels(L, *old):
        return _advance_in_torch(old, L, iteration, options)
    vectors = torch.stack([getattr(old, name) for name in Vectors._fields], -1)
    scalars = torch.stack([getattr(old, name) for name in Scalars._fields], -1).unsqueeze(-1)
    stepping = Stepping(options.damped, options.tolerance)
    first, last = iteration == 0, iteration >= options.max_iterations
    L, vectors, scalars = select.run(ADVANCE, (L, old.L, vectors, scalars, stepping, first, last))
    found = Scalars(*scalars[..., 0].unbind(-1))
    found = found._replace(status=found.status.long(), accepted=found.accepted > 0)
    return State(L=L, **Vectors(*vectors.unbind(-1))._asdict(), **found._asdict())


def _advance_in_torch(old: State, L: Tensor, iteration: int, options: Options) -> State:
    sizes = norm(L[:, :-2], -2)
    finite = (sizes.sum(-1) + L[:, -2:, -1].sum(-1)).isfinite()
    new = old._replace(L=L, alpha=old.trial, scale=torch.maximum(old.scale, sizes[:, :-1]))
    new = new._replace(removable=_release(new).removable)
    if iteration == 0:
        accepted, polishing, radius = finite, torch.zeros_like(finite), old.radius
    else:
        polishing = _at_floor(old)
        accepted, radius = _judge(old, new, finite, polishing)
    s = State(*(_choose(accepted, a, b) for a, b in zip(new, old, strict=True)))
    subproblem = _release(s)
    residual, noise = _residual(s), s.L[:, -1, -1]
    if iteration == 0:
        size = norm(s.scale * s.alpha * subproblem.free, -1)
        radius = torch.maximum(FIRST_RADIUS * size, LEAST_RADIUS * residual)

    stuck, last = ~(radius > noise), iteration >= options.max_iterations
    stationary = (
        (s.removable <= torch.maximum(options.tolerance * residual, noise))
        | (polishing & ~accepted)
        | ((stuck | last) & _at_floor(s))
    )
    status = torch.full_like(s.status, FitStatus.MAX_ITER if last else RUNNING)
    status[stuck] = FitStatus.STALLED
    status[stationary] = FitStatus.CONVERGED
    status[stationary & subproblem.dependent] = FitStatus.UNDETERMINED
    if iteration == 0:
        status[~finite] = FitStatus.BAD_START
    s = s._replace(radius=radius, status=status, accepted=accepted)
    return s._replace(trial=_propose(s, subproblem, options.damped))


def _choose(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return a if a is b else torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b)


def _residual(s: State) -> Tensor:
    return s.L[:, -2, -1]


def _blur(s: State) -> Tensor:
    """The relative change in the sum of squares that rounding can hide."""
    return BLUR_MARGIN * s.L[:, -1, -1] / _residual(s)


def _at_floor(s: State) -> Tensor:
    return (s.removable / _residual(s)).square() <= _blur(s)


def _release(s: State) -> Subproblem:
    """The subproblem in the parameters that no bound holds."""
    gradient = (s.L[:, :-2, :-1] / s.scale.unsqueeze(-2) * s.L[:, :-2, -1:]).sum(-2)
    low, high = s.alpha <= s.lower, s.alpha >= s.upper
    held = (low & high) | (low & (gradient > 0)) | (high & (gradient < 0))
    return Subproblem(s.L, s.scale, ~held)


def _judge(old: State, new: State, finite: Tensor, polishing: Tensor) -> tuple[Tensor, Tensor]:
    """Whether to accept the trial point, and the next radius."""
    step, residual, blur = old.trial - old.alpha, _residual(old), _blur(old)
    change = (old.L[:, :-2, :-1] * step.unsqueeze(-2)).sum(-1) / residual[:, None]
    slope = (change * (old.L[:, :-2, -1] / residual[:, None])).sum(-1)
    predicted = -2 * slope - change.square().sum(-1)
    actual = torch.where(finite, 1 - (_residual(new) / residual).square(), -torch.inf)
    ratio = torch.where(predicted > 0, actual / predicted, actual > blur)
    no_worse = actual >= -blur
    # A step onto a bound may be too short to show, and still changes which parameters are free.
    lands = ((step != 0) & ((old.trial == old.lower) | (old.trial == old.upper))).any(-1)
    ratio = torch.where(lands & (predicted.abs() <= blur), no_worse, ratio)
    ratio = torch.where(polishing, no_worse & (new.removable < old.removable), ratio)

    size = norm(old.scale * step, -1)
    vertex = slope / (2 * slope + actual)  # of the parabola along the step
    shrunk = torch.where(vertex > 0.1, vertex.clamp(max=0.5), 0.1) * old.radius.fmin(size)
    radius = torch.where(ratio >= 0.25, old.radius, shrunk)
    return ratio >= 1e-4, torch.where(ratio >= 0.75, radius.maximum(2 * size), radius)


def _propose(s: State, subproblem: Subproblem, damped: bool) -> Tensor:
    """Parameters that would cross a bound are pinned to it, and the others are solved for again."""
    trial = s.alpha
    while True:
        wanted = s.alpha + subproblem.solve(s.radius, damped)
        trial = torch.where(subproblem.free, wanted.clamp(s.lower, s.upper), trial)
        pinned = subproblem.free & ((wanted < s.lower) | (wanted > s.upper))
        if not pinned.any():
            return trial
        subproblem.hold(pinned, trial - s.alpha)

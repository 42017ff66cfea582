"""Starts from the data, for a built-in basis.

Its terms join one at a time. Each gets a few guesses from what the others leave, and the most
promising are fitted together with those. A term that has not joined has its coefficients held at
zero, so the one model serves throughout.
"""

from dataclasses import replace
from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._backends.fit_signatures import BOUNDS, START
from ..._base.tuning import PIECE_ENTRIES
from ..iteration.options import Options
from ..iteration.solution import Solution
from ..iteration.solve import solve
from ..linear.losses import Loss
from ..linear.system import norm
from ..models.builtin import Placed
from ..problem.problem import Problem
from .proposals import PROPOSALS, Remainder, rise
from .trials import attempts, best_of, merit

# How many guesses at a term are fitted, and how far.
_PURSUED, _STEPS, _TOLERANCE = 3, 25, 1e-3
_MOST_PERMUTED = 4


def _stage(problem: Problem, alpha: Tensor, waiting: Tensor, silent: Tensor) -> Problem:
    """With the `waiting` parameters held at alpha, and the `silent` coefficients at zero."""
    limits = problem.limits
    if silent.any():
        limits = alpha.new_tensor([-torch.inf, torch.inf]) if limits is None else limits
        silent = silent.tile(1 + problem.model.complex_coefficients)
        limits = limits.where(~silent[:, None], 0).expand(*problem.y.shape[:2], -1, -1)
    return replace(problem.started(alpha, waiting), limits=limits)


def _remainder(problem: Problem, placed: Placed, solution: Solution) -> Remainder:
    """Of each fit's curve, or part of one, with the largest residual."""
    model, (x, _, weights, *_) = problem.model, problem.take()
    residual = solution.residual
    if problem.loss.name != "linear":  # an outlier is no term
        residual = residual.clamp(
            *(
                2 * residual.abs().nanmean(-1, True) * sign + 4 * problem.loss.scale * sign
                for sign in (-1, 1)
            )
        )
    F, s, parts = *residual.shape[:2], 1 + model.is_complex
    weights = torch.ones_like(residual) if weights is None else weights
    x = x if model.per_curve_x else x.expand(F, s, *x.shape)
    x = x[..., :1] if model.definition.local else x if x.ndim == 4 else x.unsqueeze(-1)
    # A process may hold no curve or no point.
    residual, weights = (
        pad(X.unflatten(2, (parts, model.points)).flatten(1, 2), (0, not model.points, 0, not s))
        for X in (residual, weights)
    )
    x = pad(x, (0, 0, 0, not model.points, 0, not s))
    fits, row = torch.arange(F, device=x.device), norm(residual.nan_to_num(0), -1).argmax(1)
    residual, weights = residual[fits, row], weights[fits, row]
    if lag := sum(int(response.abs().argmax()) for response in placed.part.responses):
        residual, weights = (
            pad(X, (-min(lag, X.shape[-1]), min(lag, X.shape[-1]))) for X in (residual, weights)
        )
    return Remainder(x[fits, row // parts], residual, weights)


def _guesses(problem: Problem, placed: Placed, own: slice, solution: Solution) -> Tensor:
    """Values of alpha with the next term in place, `(count, F, k)`."""
    left = _remainder(problem, placed, solution)
    proposed = PROPOSALS[placed.family](left)
    guesses = solution.alpha.repeat(len(proposed) + 1, 1, 1)
    middle = problem.box[:, own, BOUNDS].mean(-1)  # as bounds may say which term is which
    guesses[..., own] = torch.cat(
        [proposed, middle.where(middle.isfinite(), proposed[len(proposed) // 2])[None]]
    )
    if placed.family.common and own.start == placed.first + len(placed.family.common):
        guesses[..., placed.first : own.start] = rise(left)
    return problem.ranks.gather(guesses).flatten(0, 1) if problem.ranks else guesses


def _search(problem: Problem, options: Options) -> Tensor:
    model, alpha = problem.model, problem.box[..., START]
    assert model.definition.expansion
    terms = []
    for placed, span in model.definition.expansion.spans():
        family, first = placed.family, placed.first + len(placed.family.common)
        for i in range(placed.members * bool(family.parameters)):
            own = slice(
                first + i * len(family.parameters), first + (i + 1) * len(family.parameters)
            )
            terms.append(
                (
                    placed,
                    own,
                    slice(span.start + i * family.width, span.start + (i + 1) * family.width),
                )
            )
    waiting = alpha.new_ones(alpha.shape[1], dtype=torch.bool)
    silent = alpha.new_zeros(model.columns, dtype=torch.bool)
    for _, _, columns in terms:
        silent[columns] = True

    glance = replace(options, max_iterations=0, tolerance=_TOLERANCE)
    solution = solve(_stage(problem, alpha, waiting, silent), glance)
    for placed, own, columns in terms:
        guesses = _guesses(problem, placed, own, solution)
        waiting[placed.first : own.stop], silent[columns] = False, False
        stage = _stage(problem, solution.alpha, waiting, silent)
        merits = torch.stack([merit(found) for found in attempts(stage, guesses, glance)])
        order = merits.argsort(dim=0, stable=True)[:_PURSUED]
        order = problem.ranks.from_first(order) if problem.ranks else order
        pursued = guesses.take_along_dim(order.unsqueeze(-1), 0)
        solution = best_of(stage, pursued, replace(glance, max_iterations=_STEPS))
    return _in_order(problem, solution.alpha)


def _in_order(problem: Problem, alpha: Tensor) -> Tensor:
    """The terms of each part by their centre, frequency or rate, unless bounds tell them apart."""
    assert problem.model.definition.expansion
    for placed in problem.model.definition.expansion.parts:
        names, first = placed.family.parameters, placed.first + len(placed.family.common)
        if names and placed.members > 1:
            own, shape = (
                slice(first, placed.first + len(placed.names)),
                (placed.members, len(names)),
            )
            members, bounds = (
                alpha[:, own].unflatten(1, shape),
                problem.box[:, own, BOUNDS].unflatten(1, shape),
            )
            keys = members[..., 1].abs() if "frequency" in names else members[..., 0]
            alike = (bounds == bounds[:, :1]).flatten(1).all(1, keepdim=True)
            ordered = members.take_along_dim(keys.argsort(1).unsqueeze(-1), 1).flatten(1)
            alpha[:, own] = ordered.where(alike, alpha[:, own])
    return alpha


def _assigned(problem: Problem, options: Options) -> Tensor:
    """Where the bounds of their coefficients tell terms apart, any term may belong in any place."""
    assert problem.model.definition.expansion
    limits, distinct = problem.limits, []
    for placed, span in problem.model.definition.expansion.spans():
        if limits is not None and placed.family.parameters and placed.members > 1:
            own = limits[..., span, :].unflatten(2, (placed.members, -1))
            differing = (own != own[:, :, :1]).sum()
            distinct += [placed] * bool(
                problem.ranks.total(differing) if problem.ranks else differing
            )
    if not distinct:
        return _search(problem, options)
    alpha = _search(replace(problem, limits=None), options)
    rough = replace(options, max_iterations=_STEPS, tolerance=_TOLERANCE)
    for placed in distinct:
        count, end = placed.members, placed.first + len(placed.names)
        shifts = [[*range(i, count), *range(i)] for i in range(count)]
        orders = [*permutations(range(count))] if count <= _MOST_PERMUTED else shifts
        place = slice(placed.first + len(placed.family.common), end)
        starts = alpha.repeat(len(orders), 1, 1)
        members = alpha[:, place].unflatten(1, (count, -1))
        starts[..., place] = members[:, torch.tensor(orders)].flatten(2).transpose(0, 1)
        alpha = best_of(problem, starts, rough).alpha
    return alpha


def starts_from_data(problem: Problem, options: Options) -> Tensor:
    """`(F, k)`. Counts are searched by least squares, which needs no positive model."""
    ties, (F, s, m) = problem.ties, problem.y.shape
    loss = Loss() if problem.loss.name == "poisson" else problem.loss
    apart = replace(
        problem, loss=loss, ties=None, split_curves=None if ties else problem.split_curves
    )
    block = max(F if apart.ranks else PIECE_ENTRIES // (16 * max(s * m, 1)), 1)
    pieces = [_assigned(apart.some(slice(i, i + block)), options) for i in range(0, F, block)]
    alpha = torch.cat(pieces) if pieces else problem.box[..., START]
    alpha = alpha.where(alpha.isfinite(), problem.box[..., START])
    if ties:
        middle = ties.grouped(alpha).median(1).values
        middle = (
            problem.split_curves.gather(middle).median(0).values if problem.split_curves else middle
        )
        alpha = ties.repeated(middle).where(ties.mask, alpha)
    return alpha

"""Turns the arguments of `fit` into a `Problem`, or says what is wrong with them."""

from math import prod

import numpy
import torch
from torch import Tensor

from ..._backends.fit_signatures import START, Box
from ..._base.arguments import check_flags
from ..arrays import spread
from ..models.definition import Definition
from ..models.model import Form, Model
from ..models.user import Names
from .arguments import Arguments
from .data import Data, check_counts, points_in_use, read_data, read_x
from .parameters import (
    bounded,
    check_order,
    envelope,
    is_constrained,
    open_box,
    read_limits,
    read_mask,
    read_start,
)
from .precision import precisions
from .problem import Layout, Problem, Ties


def read_problem(given: Arguments, least_points: int, in_double: bool) -> Problem:
    """A curve must have at least that many points. `in_double` imposes that working precision."""
    data = read_data(given)
    alpha0, names, is_typed = read_start(given)
    if given.nan_policy == "raise" and (count := int(alpha0.isnan().sum())):
        raise ValueError(f'fit: with nan_policy="raise", `alpha0` must have no NaN; got {count}.')
    if not isinstance(given.shared, list | tuple | set | str) and not getattr(
        given.shared, "ndim", 0
    ):
        check_flags("fit", shared=given.shared)
    axes = 1 + (given.shared is not False)
    if data.y.ndim < axes or data.y.shape[-1] < least_points:
        wanted = "(..., s, m) for s curves" if axes == 2 else "(..., m) for curves"
        raise ValueError(f"fit: `y` must be {wanted} of m > 0 points; got {tuple(data.y.shape)}.")

    # Plain numbers for the start and the weights do not raise the precision of the data.
    typed = [data.x, data.y, *[alpha0] * is_typed]
    if data.weights is not None and hasattr(given.weights, "dtype"):
        typed.append(data.weights)
    default = torch.get_default_dtype() if isinstance(given.y, Tensor) else torch.float64
    batch = _fit_shape(data.y, alpha0, 1 + (given.shared is True))
    axis = len(batch) + (given.shared is True) if given.per_curve_x else 0
    dtypes, result = precisions(typed, default, data.x, axis, data.y)
    dtypes = [torch.float64] if in_double else dtypes
    for dtype in dtypes[:-1]:
        try:
            return _lay_out(given, data, alpha0, names, batch, dtype, result)
        except RuntimeError:  # the model has single precision built in
            continue
    return _lay_out(given, data, alpha0, names, batch, dtypes[-1], result)


def _fit_shape(y: Tensor, alpha0: Tensor, axes: int) -> tuple[int, ...]:
    batch = tuple(y.shape[:-axes])
    try:
        return numpy.broadcast_shapes(batch, alpha0.shape[:-1]) if alpha0.ndim > 1 else batch
    except ValueError:
        raise ValueError(
            f"fit: `alpha0` must be (..., k) and broadcast against the fits {batch}; got "
            f"alpha0 {tuple(alpha0.shape)} and y {tuple(y.shape)}."
        ) from None


def _lay_out(
    given: Arguments,
    data: Data,
    alpha0: Tensor,
    names: Names | None,
    batch: tuple[int, ...],
    dtype: torch.dtype,
    result: torch.dtype,
) -> Problem:
    """Curves that share only some parameters are laid out as separate fits, with `Ties`."""
    y, shared, k = data.y, given.shared is True, alpha0.shape[-1]
    own = tuple(y.shape[-1 - shared :])
    curves, shape = batch + own[:-1], (prod(batch), own[0] if shared else 1, own[-1])

    def per_point(name: str, values: Tensor | None) -> Tensor | None:
        return None if values is None else spread(name, values, batch, own).view(shape)

    definition = Definition(given.basis, given.offset, k, names)
    box = bounded(open_box(alpha0, batch, dtype, y.device), given, definition, alpha0, batch)
    ties = None
    if not isinstance(given.shared, bool):
        ties, box = _tie(read_mask("shared", given.shared, definition, box[..., START]), batch, box)
    x = read_x(data.x, box, curves if given.per_curve_x else None)
    used = points_in_use(data, len(curves) * given.per_curve_x)
    weights, used = per_point("weights", data.weights), per_point("x", used)
    if given.loss.name == "poisson":
        check_counts(data._replace(y=per_point("y", y), weights=weights), used)  # type: ignore[arg-type]
    x = x.unflatten(0, shape[:2]) if given.per_curve_x else x
    alpha = box[0, :, START] if shape[0] else box.new_ones(k)
    form = Form(given.per_curve_x, y.is_complex(), given.real_coefficients)
    model = Model(definition, alpha, x, form)
    # The results then have a graph, although they do not depend on the start.
    model.requires_grad |= alpha0.requires_grad and not definition.expansion
    _check_model(given, model, x, y)
    model.prepare(None if given.bounds is None and given.fixed is None else envelope(box))
    limits = read_limits(given, box, curves, model.n, shape[:2])
    layout = Layout(batch[:-1] if ties else batch, shared, result, given.absolute_sigma)
    values = per_point("y", y)
    assert values is not None
    return Problem(model, x, values, weights, used, box, limits, given.loss, layout, ties)


def _tie(mask: Tensor, batch: tuple[int, ...], box: Tensor) -> tuple[Ties, Tensor]:
    """A shared parameter keeps within the bounds of every curve, and starts at their median."""
    if mask.shape != box.shape[1:2] or batch[-1] == 0:
        raise ValueError(
            f"fit: a mask `shared` must have an entry for each of the {box.shape[1]} parameters, "
            f"and `y` a curve; got the shape {tuple(mask.shape)} and {batch[-1]} curves."
        )
    ties = Ties(mask, batch[-1])
    own = Box(*ties.grouped(box).unbind(-1))
    lower, upper = own.lower.amax(1), own.upper.amin(1)
    limits = torch.stack([lower, upper], -1)
    advice = " A shared parameter must have a value that every curve allows."
    check_order("bounds", "parameter", limits.where(mask[:, None], 0), advice)
    middle = own.start.median(1).values.clamp(lower.detach(), upper.detach())
    common = torch.stack(Box(lower=lower, upper=upper, start=middle), -1)
    return ties, torch.where(mask[:, None], ties.repeated(common), box)


def _check_model(given: Arguments, model: Model, x: Tensor, y: Tensor) -> None:
    if model.points != y.shape[-1]:
        shape = tuple(x.shape[2 * given.per_curve_x :])
        advice = ""
        if shape[:1] == y.shape[-1:]:  # the data agree, so the function is at fault
            advice = " It takes (alpha, x), and returns columns: torch.stack(columns, -1)."
        raise ValueError(
            f"fit: `basis` has {model.points} rows but the curves of `y` have {y.shape[-1]} "
            f"points. Curves lie along the last axis; got x {shape} and y {tuple(y.shape)}."
            + advice
        )
    if model.complex_coefficients and is_constrained(given):
        name = "nonnegative" if given.nonnegative is not False else "coefficient_bounds"
        raise ValueError(
            f"fit: `{name}` needs real coefficients; got a complex y or model. Pass "
            "real_coefficients=True if they are real."
        )
    if model.is_complex and given.loss.name == "poisson":
        raise ValueError('fit: loss="poisson" needs a real model; got a complex one.')

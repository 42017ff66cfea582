"""Turns the arguments of `fit` into a `Problem`, or says what is wrong with them."""

import reprlib
from functools import reduce
from math import inf, prod
from typing import Any

import numpy
import torch
from torch import Tensor

from ..._base.arguments import cast, check_tensor
from ..models.automatic import Function
from ..models.model import Model
from .problem import Layout, Problem


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Tensors stay as they are. Arrays and lists keep their float64, and move to `device`."""
    if isinstance(value, Tensor):
        check_tensor("fit", name, value, 0)
        return value
    if isinstance(value, list | tuple) and value and any(isinstance(v, Tensor) for v in value):
        return torch.stack([as_tensor(name, v, device).to(device) for v in value])
    try:
        array = numpy.asarray(value)
        if isinstance(value, numpy.ma.MaskedArray):
            array = numpy.where(value.mask, numpy.nan, array)
        if not (array.flags.writeable and array.dtype.isnative) or min((0, *array.strides)) < 0:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.as_tensor(array, device=device or "cpu")
    except (TypeError, ValueError):
        raise TypeError(
            f"fit: `{name}` must be a tensor, or a rectangular array or list of numbers; got "
            f"{reprlib.repr(value)}."
        ) from None


def _precision(tensors: list[Tensor], default: torch.dtype) -> tuple[torch.dtype, torch.dtype]:
    """The real dtype to compute in, and that of the results."""
    dtypes = {t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()}
    dtype = reduce(torch.promote_types, dtypes or {default})
    return torch.float64 if dtype == torch.float64 else torch.float32, dtype


def spread(name: str, value: Tensor, batch: tuple[int, ...], own: tuple[int, ...]) -> Tensor:
    """`value` broadcast to `batch + own`, with the batch flattened."""
    try:
        return value.expand(batch + own).reshape(prod(batch), *own)
    except RuntimeError:
        raise ValueError(
            f"fit: `{name}` must broadcast to the shape {batch + own}; got {tuple(value.shape)}."
        ) from None


def read_x(x: Tensor, dtype: torch.dtype, curves: tuple[int, ...] | None) -> Tensor:
    """x in the working precision. If each of the `curves` has its own, they are on one axis."""
    x = cast(x, dtype.to_complex() if x.is_complex() else dtype).resolve_neg()
    if curves is None:
        return x
    if x.ndim <= len(curves):
        raise ValueError(
            f"fit: with per_curve_x=True, `x` must have the batch dimensions {curves} and then "
            f"the points; got shape {tuple(x.shape)}."
        )
    return spread("x", x, curves, tuple(x.shape[len(curves) :]))


def _real(name: str, value: Any, device: torch.device) -> Tensor:
    tensor = as_tensor(name, value, device)
    if tensor.is_complex():
        raise TypeError(f"fit: `{name}` must be real; got {tensor.dtype}.")
    return tensor if tensor.device == device else tensor.to(device)


def _mask(name: str, value: Any, device: torch.device) -> Tensor:
    mask = _real(name, value, device)
    if mask.dtype != torch.bool:
        raise TypeError(f"fit: `{name}` must hold True and False; got {mask.dtype}.")
    return mask


def _bound(value: Any, absent: float, start: Tensor, batch: tuple[int, ...]) -> Tensor:
    if value is None:
        return start.new_full((), absent).expand(start.shape)
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    bound = cast(_real("bounds", value, start.device), start.dtype).resolve_neg()
    return spread("bounds", bound, batch, (start.shape[1],))


def _limits(start: Tensor, batch: tuple[int, ...], bounds: Any, fixed: Any) -> list[Tensor]:
    """The start, moved inside the bounds, and the bounds, which pin what is fixed."""
    own = (start.shape[1],)
    if bounds is not None and not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise TypeError(f"fit: `bounds` must be a pair (lower, upper); got {bounds!r}.")
    lower, upper = (None, None) if bounds is None else bounds
    lower, upper = _bound(lower, -inf, start, batch), _bound(upper, inf, start, batch)
    if bounds is not None and not (lower <= upper).all():
        fit, l = (~(lower <= upper)).nonzero()[0].tolist()
        raise ValueError(
            f"fit: `bounds` must have lower <= upper; got {lower[fit, l].item()} and "
            f"{upper[fit, l].item()} for parameter {l}."
        )
    if fixed is not None:
        held = spread("fixed", _mask("fixed", fixed, start.device), batch, own)
        lower, upper = torch.where(held, start, lower), torch.where(held, start, upper)
    if bounds is not None:
        start = start.clamp(lower, upper)
    return [start, lower, upper]


def _read_nonnegative(value: Any, model: Model, device: torch.device) -> Tensor | None:
    if value is False:
        return None
    if model.is_complex:
        raise ValueError("fit: `nonnegative` needs real coefficients; got a complex y or model.")
    mask = spread("nonnegative", _mask("nonnegative", value, device), (), (model.n,))[0]
    return mask if mask.any() else None


def _fit_shape(y: Tensor, alpha0: Tensor, shared: bool, least_points: int) -> tuple[int, ...]:
    if y.ndim <= shared or y.shape[-1] < least_points:
        wanted = "(..., s, m) for s curves" if shared else "(..., m) for curves"
        raise ValueError(f"fit: `y` must be {wanted} of m > 0 points; got {tuple(y.shape)}.")
    batch = y.shape[: -1 - shared]
    try:
        return numpy.broadcast_shapes(batch, alpha0.shape[:-1]) if alpha0.ndim > 1 else tuple(batch)
    except ValueError:
        raise ValueError(
            f"fit: `alpha0` must be (..., k) and broadcast against the fits {tuple(batch)}; got "
            f"alpha0 {tuple(alpha0.shape)} and y {tuple(y.shape)}."
        ) from None


def read_problem(
    basis: Function,
    offset: Function | None,
    given: dict[str, Any],
    shared: bool,
    per_curve_x: bool,
    nan_policy: str,
    least_points: int,
) -> Problem:
    """`given` holds the arguments that may be tensors, arrays or lists."""
    y = as_tensor("y", given["y"], given["x"].device if isinstance(given["x"], Tensor) else None)
    x, alpha0 = as_tensor("x", given["x"]).to(y.device), _real("alpha0", given["alpha0"], y.device)
    weights = None if given["weights"] is None else _real("weights", given["weights"], y.device)
    # Plain numbers for the start and the weights do not raise the precision of the data.
    data = {"x": x, "y": y, "alpha0": alpha0, "weights": weights}
    typed = [
        tensor
        for name, tensor in data.items()
        if tensor is not None and (name in ("x", "y") or hasattr(given[name], "dtype"))
    ]
    default = torch.get_default_dtype() if y is given["y"] else torch.float64
    dtype, result_dtype = _precision(typed, default)
    for name, tensor in data.items() if nan_policy == "raise" else ():
        if tensor is not None and (count := int(tensor.isnan().sum())):
            raise ValueError(
                f'fit: with nan_policy="raise", `{name}` must have no NaN; got {count}.'
            )

    batch = _fit_shape(y, alpha0, shared, least_points)
    own = tuple(y.shape[-1 - shared :])
    layout = (prod(batch), own[0] if shared else 1, own[-1])
    start = spread("alpha0", cast(alpha0, dtype), batch, alpha0.shape[-1:] or (1,))
    start, lower, upper = _limits(start.resolve_neg(), batch, given["bounds"], given["fixed"])
    x = read_x(x, dtype, batch + own[:-1] if per_curve_x else None)
    first_x = first(x) if per_curve_x else x
    model = Model(basis, offset, first(start), first_x, per_curve_x, y.is_complex())
    if model.points != own[-1]:
        raise ValueError(
            f"fit: `basis` has {model.points} rows but the curves of `y` have {own[-1]} points. "
            f"Curves lie along the last axis; got x {tuple(first_x.shape)} and y {tuple(y.shape)}."
        )
    return Problem(
        model,
        x.unflatten(0, layout[:2]) if per_curve_x else x,
        spread("y", y, batch, own).view(layout),
        None
        if weights is None
        else spread("weights", weights.resolve_neg(), batch, own).view(layout),
        nan_policy == "omit",
        *(start, lower, upper),
        _read_nonnegative(given["nonnegative"], model, y.device),
        Layout(batch, shared, result_dtype),
    )


def first(batch: Tensor) -> Tensor:
    """An entry of the batch to try the model on."""
    return batch[0] if len(batch) else batch.new_ones(batch.shape[1:])

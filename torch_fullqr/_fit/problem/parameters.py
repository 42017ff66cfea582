"""The start and names of alpha, what is fixed or shared, and all bounds, the coefficients' too."""

from collections.abc import Mapping
from math import inf, prod
from typing import Any

import numpy
import torch
from torch import Tensor

from ..._backends.fit_signatures import LOWER, START, UPPER, Box
from ..._base.torch_private import as_array
from ..._base.warning import warn
from ..arrays import NUMPY_TYPES, as_flags, as_real, as_tensor, moved, spread
from ..models.builtin import Basis, expand, flattened, parameter_count
from ..models.definition import Definition
from ..models.families import SIZES, VOIGT
from ..models.user import Names, entries
from .arguments import Arguments

_LAYOUT = "`bounds` is (all the lower limits, all the upper limits), not a pair for each parameter"


def read_start(given: Arguments) -> tuple[Tensor, Names | None, bool]:
    """alpha0 as a tensor, its names, and whether it has a precision of its own.

    Without one, the start only holds the places of what will be found from the data.
    """
    alpha0, names = given.alpha0, None
    if alpha0 is None:
        return _placeholder(given), None, False
    if hasattr(alpha0, "items") and isinstance(alpha0, Mapping):
        values = {name: as_tensor(f"alpha0[{name!r}]", value) for name, value in alpha0.items()}
        for name, value in values.items():
            if not isinstance(name, str) or value.ndim > 1:
                raise ValueError(
                    "fit: a dict `alpha0` must map strings to one fit's numbers and vectors; got "
                    f"{name!r} with the shape {tuple(value.shape)}."
                )
        start, names = flattened({name: value.cpu() for name, value in values.items()}, given.basis)
        is_typed = False
    else:
        start, is_typed = as_tensor("alpha0", alpha0), hasattr(alpha0, "dtype")
    if start.is_complex():
        raise TypeError(f"fit: `alpha0` must be real; got {start.dtype}.")
    return start if start.ndim else start[None], names, is_typed


def _placeholder(given: Arguments) -> Tensor:
    basis = given.basis
    k = parameter_count(basis) if isinstance(basis, Basis) else None
    if k is None or not isinstance(basis, Basis) or any(part.names for part in basis._parts):
        raise ValueError(
            "fit: `alpha0` can be left out only for built-in bases that each have their `count`, "
            f"such as gaussians(2) + polynomial(1); got {basis!r}."
        )
    if given.fixed is not None:
        raise ValueError(
            "fit: `fixed` needs `alpha0`. Without it, fix a parameter by equal bounds."
        )
    names = expand(basis, k).names
    return torch.tensor([float(name in SIZES) for name in names], device="cpu")


def places(definition: Definition) -> dict[str, list[int]]:
    """Where each name stands in alpha. The terms of a built-in basis have theirs in common."""
    own = definition.expansion.names if definition.expansion else []
    return entries(definition.names or tuple((name, None) for name in own))


def _look_up(argument: str, name: object, definition: Definition) -> list[int]:
    known = places(definition)
    if name not in known:
        have = f"the names are {list(known)}" if known else "pass `alpha0` as a dict to name them"
        raise ValueError(f"fit: `{argument}` names no parameter with {name!r}; {have}.")
    return known[name]


def read_mask(argument: str, value: Any, definition: Definition, like: Tensor) -> Tensor:
    """A mask of parameters, which may be given as their names."""
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, list | tuple | set) and all(isinstance(n, str) for n in names)):
        return moved(as_flags(argument, value), like.device)
    mask = torch.zeros(like.shape[-1], dtype=torch.bool, device=like.device)
    for name in names:
        mask[_look_up(argument, name, definition)] = True
    return mask


def read_pair(name: str, pair: Any, like: Tensor, batch: tuple[int, ...], size: int) -> Tensor:
    """`(lower, upper)`, in which None is no limit, as `(prod(batch), size, 2)`."""
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        advice = f" {_LAYOUT}." if name == "bounds" else ""
        raise TypeError(f"fit: `{name}` must be a pair (lower, upper); got {pair!r}.{advice}")
    sides = []
    for value, absent in zip(pair, (-inf, inf), strict=True):
        if isinstance(value, list | tuple):
            value = [absent if entry is None else entry for entry in value]
        sides.append(
            spread(name, as_real(name, absent if value is None else value, like), batch, (size,))
        )
    return torch.stack(sides, -1)


def check_order(name: str, entry: str, limits: Tensor, advice: str = "") -> None:
    """Raise unless every lower limit is at most its upper one."""
    if not (ordered := limits[..., 0] <= limits[..., 1]).all():
        place = tuple((~ordered).nonzero()[0].tolist())
        raise ValueError(
            f"fit: `{name}` must have lower <= upper; got {limits[place][0].item()} and "
            f"{limits[place][1].item()} for {entry} {place[-1]}.{advice}"
        )


def _read_bounds(
    bounds: Any, definition: Definition, start: Tensor, batch: tuple[int, ...]
) -> Tensor:
    k = start.shape[-1]
    if not isinstance(bounds, Mapping):
        limits = read_pair("bounds", bounds, start, batch, k)
        check_order("bounds", "parameter", limits, f" {_LAYOUT}." * (k == 2))
        return limits
    limits = read_pair("bounds", (None, None), start, batch, k)
    for name, pair in bounds.items():
        own = _look_up("bounds", name, definition)
        if dict(definition.names or ()).get(name, 0) is None and isinstance(pair, list | tuple):
            pair = [side if side is None else as_tensor("bounds", side)[..., None] for side in pair]
        limits[:, own] = read_pair(f"bounds[{name!r}]", pair, start, batch, len(own))
    check_order("bounds", "parameter", limits)
    return limits


def _warn_of_pairs(start: Tensor, limits: Tensor) -> None:
    """With two parameters, both layouts have the same shape."""

    def holds(limits: Tensor) -> bool:
        return bool(((limits[..., 0] <= start) & (start <= limits[..., 1])).all())

    if not holds(limits) and holds(limits.mT):
        warn(f"fit: `alpha0` lies outside `bounds`, but inside them if read as pairs. {_LAYOUT}.")


def open_box(
    alpha0: Tensor, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A `Box`, `(F, k, 3)`, with no bounds. It has no derivatives."""
    box = numpy.empty((*batch, alpha0.shape[-1], len(Box._fields)), NUMPY_TYPES[dtype])
    box[..., LOWER], box[..., UPPER], box[..., START] = -inf, inf, as_array(alpha0)
    return moved(box.reshape(prod(batch), *box.shape[-2:]), device)


def bounded(
    box: Tensor, given: Arguments, definition: Definition, alpha0: Tensor, batch: tuple[int, ...]
) -> Tensor:
    """With the bounds, which pin what is fixed and hold the start."""
    parts = definition.expansion.parts if definition.expansion else ()
    gammas = [p.first + l for p in parts if p.family is VOIGT for l in range(2, len(p.names), 3)]
    if given.bounds is None and given.fixed is None and not gammas:
        return box
    start = spread("alpha0", as_real("alpha0", alpha0, box), batch, alpha0.shape[-1:])
    limits = _read_bounds(
        (None, None) if given.bounds is None else given.bounds, definition, start, batch
    )
    if start.shape[-1] == 2 and given.alpha0 is not None and not isinstance(given.bounds, Mapping):
        _warn_of_pairs(start, limits)
    lower, upper = limits.unbind(-1)
    if gammas:  # a profile has a kink at gamma = 0, where only a bound lets a fit come to rest
        is_gamma = torch.tensor(numpy.isin(range(start.shape[-1]), gammas), device=start.device)
        lower = lower.masked_fill(is_gamma & lower.isinf() & (start >= 0) & (upper >= 0), 0)
    if given.fixed is not None:
        held = spread(
            "fixed", read_mask("fixed", given.fixed, definition, start), batch, start.shape[1:]
        )
        lower, upper = torch.where(held, start, lower), torch.where(held, start, upper)
    start = start.clamp(lower, upper).detach()
    return torch.stack(Box(lower=lower, upper=upper, start=start), -1)


def envelope(box: Tensor) -> Tensor | None:
    """`(k, 2)`: limits that hold for every fit."""
    if not len(box):
        return None
    return torch.stack([box[..., LOWER].amin(0), box[..., UPPER].amax(0)], -1).detach()


def is_constrained(given: Arguments) -> bool:
    """Whether the coefficients may have bounds."""
    return given.nonnegative is not False or given.coefficient_bounds is not None


def read_limits(
    given: Arguments, like: Tensor, curves: tuple[int, ...], n: int, shape: tuple[int, ...]
) -> Tensor | None:
    """`(*shape, n, 2)`, or None if there are none. `curves` is that shape as the user sees it."""
    signs = None
    if given.nonnegative is not False:
        mask = as_flags("nonnegative", given.nonnegative)
        pairs = numpy.full((n, 2), inf, NUMPY_TYPES[like.dtype])
        pairs[:, 0] = numpy.where(
            spread("nonnegative", mask, (), (n,)) if mask.ndim else mask, 0, -inf
        )
        signs = moved(pairs, like.device) if mask.any() else None
    name, pair = "coefficient_bounds", given.coefficient_bounds
    if pair is None:
        return None if signs is None else signs.expand(*shape, n, 2)
    try:  # bounds that all curves have in common are held once
        limits = read_pair(name, pair, like, (), n)[0]
    except ValueError:
        limits = read_pair(name, pair, like, curves, n).unflatten(0, shape)
    if signs is not None:
        lower, upper = limits.unbind(-1)
        limits = torch.stack([lower.where(lower > signs[:, 0], signs[:, 0]), upper], -1)
    check_order(name, "coefficient", limits)
    return limits.expand(*shape, n, 2)

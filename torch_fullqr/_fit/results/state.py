"""A result as a dict of tensors and numbers.

What is saved must open in every later release. A key may be added if a reader can do without it.
To change what one means, raise the format and keep reading the old ones.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._base.arguments import cast, contiguous_copy
from ..._base.torch_private import as_array
from ..._base.warning import warn
from ..models.definition import Definition
from ..models.model import Form, split_parts
from ..models.probe import Probe
from ..models.user import Function
from ..problem.problem import Ties
from .prediction import Fitted
from .uncertainty import Uncertainty

_FORMAT = 1
VALUES = ("alpha", "coefficients", "residual", "rss", "status", "iterations")
_WORDS = ("route", "obstacle", "_names")  # as JSON in bytes
_FACTORS = ("own_factor", "coupling_factor")


def _terms(definition: Definition | None) -> list[list[int]]:
    """The family of each built-in term, and how often it is convolved. They have no probe."""
    parts = definition.expansion.parts if definition and definition.expansion else []
    return [[p.part.family, len(p.part.responses)] for p in parts for _ in range(p.members)]


def pack(fields: Mapping[str, Any], uncertainties: list[Uncertainty]) -> dict[str, Any]:
    """From the fields of a FitResult."""
    fitted: Fitted = fields["_fitted"]
    state = {name: fields[name] for name in VALUES}
    state |= {"format": _FORMAT, "per_curve_x": fitted.form.per_curve_x, "x": fitted.x}
    state |= {"y": fields["_y"], "absolute": fields["_absolute"], **uncertainties[0]._asdict()}
    text = json.dumps({name: fields[name] for name in _WORDS}).encode()
    state["words"] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")
    state["shared"] = fields["_ties"] and fields["_ties"].mask
    if fitted.origin is not None or fitted.alpha.dtype != fields["alpha"].dtype:
        state |= {"inner_alpha": fitted.alpha, "inner_coefficients": fitted.coefficients}
    if fitted.origin is not None:
        state |= {"origin": fitted.origin, "local": torch.tensor(fitted.local, device="cpu")}
        state |= {f"inner_{name}": getattr(uncertainties[-1], name) for name in _FACTORS}
    if not fitted.probe and (terms := _terms(fitted.definition)):
        state["terms"] = torch.tensor(terms, device="cpu")
    if fitted.probe:
        state |= {
            f"probe_{name}": torch.from_numpy(X) for name, X in fitted.probe._asdict().items()
        }
    # A copy keeps a view from bringing along all that it is a view of.
    return {
        name: contiguous_copy(value) if isinstance(value, Tensor) else value
        for name, value in state.items()
        if value is not None
    }


def unpack(
    state: Mapping[str, Any], basis: Function | None, offset: Function | None
) -> dict[str, Any]:
    """The fields of a FitResult."""
    if state.get("format") != _FORMAT:
        raise ValueError(
            f"from_state_dict: `state` must come from state_dict, in format {_FORMAT}; got "
            f"format {state.get('format')!r}. A later format needs a later torch_fullqr."
        )
    alpha, c, x, (F, s, _) = state["alpha"], state["coefficients"], state["x"], state["y"].shape
    k, dtype, local = (
        alpha.shape[-1],
        x.dtype.to_real(),
        tuple(state["local"].tolist()) if "local" in state else (),
    )
    words = (
        json.loads(bytes(state["words"].tolist())) if "words" in state else dict.fromkeys(_WORDS)
    )
    names = None if words["_names"] is None else tuple(map(tuple, words["_names"]))
    ties = Ties(state["shared"], alpha.shape[-2]) if "shared" in state else None
    is_complex = state["residual"].is_complex()
    form = Form(state["per_curve_x"], is_complex, is_complex and not c.is_complex())
    c = cast(split_parts(c) if c.is_complex() else c, dtype)
    fitted = Fitted(
        None if basis is None else Definition(basis, offset, k, names, local),
        *(form, x, state.get("inner_alpha", cast(alpha, dtype).reshape(F, k)).clone()),
        *(
            state.get("inner_coefficients", c.reshape(F, s, c.shape[-1])).clone(),
            state.get("origin"),
            local,
        ),
    )
    if "probe_x" in state:
        fitted.probe = Probe(*(as_array(state[f"probe_{name}"]) for name in Probe._fields))
    terms = _terms(fitted.definition) if "terms" in state else None
    if terms and (offset is not None or terms != state["terms"].tolist()):
        warn("from_state_dict: this is not the model that was saved, and is used as it is.")
    found = [Uncertainty(*(state[name] for name in Uncertainty._fields))]
    if local:
        found.append(found[0]._replace(**{name: state[f"inner_{name}"] for name in _FACTORS}))
    fields = {name: state[name] for name in VALUES}
    fields |= words | {"_fitted": fitted}
    fields |= {
        "_y": state["y"],
        "_names": names,
        "_ties": ties,
        "_absolute": state.get("absolute", False),
    }
    return fields | {"_estimate": None, "_estimated": found}

"""Derivatives of a function whose value is finite although a step on the way to it is singular."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..programs.elementwise import FUNCTIONS
from ..programs.recording import name_of

_HARMLESS = frozenset(
    ["where", "masked_fill", "detach", "data", "real", "imag", "conj", "polynomial"]
)


def _is_inexact(value: object) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


class Limits(TorchFunctionMode):
    """Holds an elementwise result constant where its operation overflows or has a pole or a cusp.

    torch multiplies zero by infinity there, as in `1 / (1 + exp(z))` or `x^b` at 0. The limit of
    that product is zero, to any order.
    """

    def __torch_function__(
        self, function: Any, types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        name, keywords = name_of(function), keywords or {}
        value = function(*arguments, **keywords)
        if (
            name not in FUNCTIONS
            or name in _HARMLESS
            or "out" in keywords
            or not _is_inexact(value)
        ):
            return value
        limits, singular = torch.finfo(value.dtype), ~value.isfinite()
        vanishes = value.abs() < limits.tiny**0.5
        for operand in filter(_is_inexact, arguments):
            # The derivative of an operand overflows a little before its value does.
            singular = (
                singular | ~operand.isfinite() | (vanishes & (operand.abs() > limits.max**0.75))
            )
        exponent = arguments[1] if name in ("pow", "__pow__") and len(arguments) > 1 else None
        is_polynomial = isinstance(exponent, int | float) and exponent % 1 == 0
        if name == "sqrt" or ("pow" in name and not is_polynomial):
            singular = singular | (value == 0)
        harmless = [torch.where(singular, 0.5, a) if _is_inexact(a) else a for a in arguments]
        return torch.where(
            singular, value.detach(), function(*harmless, **keywords).to(value.dtype)
        )

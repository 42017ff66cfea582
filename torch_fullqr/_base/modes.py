"""Keeps the compiler and autograd away from code that they must not or need not record."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from .precision import full_precision
from .torch_private import is_free_to_read, set_grad_mode

_P = ParamSpec("_P")
_Result = TypeVar("_Result")


def never_compiled(function: Callable[_P, _Result]) -> Callable[_P, _Result]:
    """`torch.compiler.disable`, without importing the compiler before it is in use."""

    @wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _Result:
        eager = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return eager(*arguments, **options)

    return call


def marks_nothing(mask: torch.Tensor) -> bool:
    """Whether it is seen to be all False, so that work which it would undo can be left out."""
    return is_free_to_read(mask) and not mask.any()


class constants:
    """Computes without recording. Inference mode would also silence the model's derivatives."""

    def __enter__(self) -> None:
        outside = [torch.inference_mode(False)] if torch.is_inference_mode_enabled() else []
        self._recorded, self._guards = torch.is_grad_enabled(), [*outside, full_precision()]
        for guard in self._guards:
            guard.__enter__()
        set_grad_mode(False)

    def __exit__(self, *error: Any) -> None:
        for guard in self._guards[::-1]:
            guard.__exit__(*error)
        set_grad_mode(self._recorded)

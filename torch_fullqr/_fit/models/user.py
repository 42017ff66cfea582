"""A user's function of `(alpha, x)`, in torch or in NumPy."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from inspect import signature
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy
import torch
from torch import Tensor

from ..._base.precision import with_users_setting
from ..arrays import beside
from ..programs.recording import NeedsArrays

Function = Callable[[Any, Any], Any]
# For a dict `alpha0`: each name, with the length of its vector or None for a number. The terms
# of a built-in basis repeat theirs.
Names = tuple[tuple[str, int | None], ...]

_SHAPES = {1: "a vector (m,)", 2: "a matrix (m, n)"}


def entries(names: Names) -> dict[str, list[int]]:
    """Where each name stands in alpha."""
    found: dict[str, list[int]] = {}
    first = 0
    for name, size in names:
        count = 1 if size is None else size
        found.setdefault(name, []).extend(range(first, first + count))
        first += count
    return found


def named(alpha: Any, names: Names) -> dict[str, Any]:
    """The dict of a tensor or an array `(..., k)`."""
    sizes = dict(names)
    return {
        name: alpha[..., l[0] if sizes[name] is None else l] for name, l in entries(names).items()
    }


@lru_cache(maxsize=256)
def _global_names(code: CodeType) -> tuple[str, ...]:
    inner = (_global_names(value) for value in code.co_consts if isinstance(value, CodeType))
    return sum(inner, code.co_names)


def _as_bound_now(function: Function) -> Function:
    """A copy that keeps the present values of its variables, such as those of a loop around it."""
    if not isinstance(function, FunctionType):
        return function
    try:
        cells = tuple([CellType(cell.cell_contents) for cell in function.__closure__ or ()])
    except ValueError:  # one has no value yet
        return function
    code, scope = function.__code__, function.__globals__
    kept = {name: scope[name] for name in ("__name__", *_global_names(code)) if name in scope}
    bound = FunctionType(code, kept, None, function.__defaults__, cells)
    bound.__kwdefaults__ = function.__kwdefaults__
    return bound


class UserFunction:
    """Takes and returns tensors. Its first call finds out whether the function needs arrays."""

    def __init__(
        self, name: str, function: Function, dimensions: tuple[int, ...], names: Names | None = None
    ) -> None:
        if not callable(function):
            kind = type(function).__name__
            raise TypeError(f"fit: `{name}` must be a function of (alpha, x); got {kind}.")
        self._name, self._dimensions, self._names = name, dimensions, names
        self._function, self._as_it_was = function, _as_bound_now(function)
        self.identity = getattr(function, "__code__", type(function))
        self.takes_arrays: bool | None = None

    def as_it_was(self) -> "UserFunction":
        """A copy whose variables have the values that they had when this was made."""
        earlier = copy(self)
        earlier._function = self._as_it_was
        return earlier

    def __call__(self, alpha: Tensor, x: Tensor) -> Tensor:
        if self.takes_arrays is not None:
            try:
                return self._call(alpha, x, self.takes_arrays)
            except NeedsArrays:  # which a recording raises once only
                return self._call(alpha, x, self.takes_arrays)
        value = self._first_call(alpha, x)
        if not isinstance(value, Tensor):
            raise TypeError(
                f"fit: `{self._name}` must return a torch.Tensor or a NumPy array; got "
                f"{type(value).__name__}. Join columns with torch.stack(columns, -1)."
            )
        if value.ndim not in self._dimensions:
            raise ValueError(
                f"fit: `{self._name}` must return {_SHAPES[self._dimensions[-1]]} for one curve; "
                f"got shape {tuple(value.shape)} from alpha {tuple(alpha.shape)} and x "
                f"{tuple(x.shape)}."
            )
        return value

    def _call(self, alpha: Tensor, x: Tensor, with_arrays: bool) -> Any:
        a, points = (_array(alpha), _array(x)) if with_arrays else (alpha, x)
        a = a if self._names is None else named(a, self._names)
        value = with_users_setting(self._function, a, points)
        if isinstance(value, numpy.ndarray):
            return beside(torch.from_numpy(value.copy()), alpha)
        return value

    def _first_call(self, alpha: Tensor, x: Tensor) -> Any:
        """`takes_arrays` is set only once it is known, since other threads may read it."""
        try:
            value, self.takes_arrays = self._call(alpha, x, False), False
        except Exception as error:  # whatever a function for arrays makes of tensors
            failure = error
        else:
            return value
        try:
            value, self.takes_arrays = self._call(alpha, x, True), True
        except Exception:
            if isinstance(failure, NeedsArrays):
                self.takes_arrays = False
                return self._call(alpha, x, False)
        else:
            return value
        if isinstance(failure, TypeError) and not _takes_two(self._function):
            raise TypeError(
                f"fit: `{self._name}` must be a function of (alpha, x), with all the nonlinear "
                f"parameters in alpha; got the error: {failure}. Call a built-in one first, as "
                "in gaussians(1)."
            ) from failure
        raise failure


def _takes_two(function: Function) -> bool:
    try:
        signature(function).bind(None, None)
    except ValueError:  # it has no signature
        return True
    except TypeError:
        return False
    return True


def _array(X: Tensor) -> Any:
    return X.numpy(force=True).astype(complex if X.is_complex() else float)

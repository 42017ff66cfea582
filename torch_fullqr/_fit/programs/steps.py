"""A trace: the torch calls that a function made on alpha and x, in a form that can be hashed."""

from collections.abc import Callable, Hashable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor

from .graph import Unrecordable


class Kind(Enum):
    """Where the entries of a step come from."""

    ALPHA = auto()
    X = auto()
    CONSTANT = auto()
    ELEMENTWISE = auto()
    CONTRACTION = auto()
    MOVE = auto()  # views, indexing, `cat` and the like: every entry is one of an operand, or 0
    PART = auto()  # one result of a move that has several
    BUFFER = auto()  # a storage that is written in place
    WRITE = auto()
    READ = auto()

    __hash__ = object.__hash__  # Enum's own is slow


class Step(NamedTuple):
    """One call. It holds everything that decides the program, and no constant's values."""

    kind: Kind
    function: Any = None  # a name, or the function of a move
    arguments: tuple[Hashable, ...] = ()
    keywords: tuple[tuple[str, Hashable], ...] = ()
    shape: tuple[int, ...] = ()
    is_complex: bool = False


_PLAIN = frozenset([int, float, bool, complex, str, type(None), type(...), torch.dtype, torch.Size])


def encode(value: Any, refer: Callable[[Tensor], Hashable]) -> Hashable:
    """An argument, with `refer(tensor)` for each tensor in it."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, Tensor):
        return refer(value)
    if kind is tuple or kind is list:
        return kind, *[encode(entry, refer) for entry in value]
    if kind is slice:
        return kind, *[encode(entry, refer) for entry in (value.start, value.stop, value.step)]
    if isinstance(value, numpy.generic):
        return encode(value.item(), refer)
    if isinstance(value, numpy.ndarray | range):
        return refer(torch.from_numpy(numpy.array(value)))
    raise Unrecordable(f"passes a {kind.__name__} to torch")


def reference(step: int) -> Hashable:
    """Stands for the result of a step."""
    return Step, step


def embedded(index: Tensor) -> Hashable:
    """Stands for a constant whose values shape the program."""
    array = index.numpy(force=True)
    return numpy.ndarray, array.dtype.str, array.shape, array.tobytes()


def decode(value: Any, resolve: Callable[[int], Any]) -> Any:
    """The inverse of `encode`, with `resolve(step)` for each reference."""
    if type(value) is not tuple:
        return value
    kind, *entries = value
    if kind is Step:
        return resolve(*entries)
    if kind is numpy.ndarray:
        dtype, shape, data = entries
        return torch.from_numpy(numpy.frombuffer(data, dtype).reshape(shape).copy())
    entries = [decode(entry, resolve) for entry in entries]
    return slice(*entries) if kind is slice else kind(entries)

"""Tensors from data as people have it."""

import reprlib
from datetime import date, timedelta
from math import prod
from typing import Any

import numpy
import torch
from torch import Tensor

from .._base.arguments import cast, check_tensor
from .._base.torch_private import as_array

NUMPY_TYPES = {torch.float32: numpy.float32, torch.float64: numpy.float64}
_DOUBLE = numpy.dtype(float)
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def _unmasked(value: Any) -> tuple[Any, Any]:
    """The data and the mask, or None, of NumPy's, astropy's and torch's masked arrays."""
    if isinstance(value, numpy.ma.MaskedArray):
        return value.data, numpy.ma.getmaskarray(value)
    if hasattr(value, "unmasked") and hasattr(value, "mask"):
        return value.unmasked, value.mask
    if hasattr(value, "get_mask") and isinstance(value, Tensor):
        return value.get_data(), ~value.get_mask()  # type: ignore[attr-defined]
    return value, None


def _is_plain_list(value: list[Any] | tuple[Any, ...]) -> bool:
    """Whether NumPy can convert it without dropping a mask or a derivative."""
    for kind in set(map(type, value)):
        if issubclass(kind, Tensor | numpy.ma.MaskedArray) or hasattr(kind, "unmasked"):
            return False
    return all(_is_plain_list(entry) for entry in value if isinstance(entry, list | tuple))


def _numbers(name: str, value: Any) -> Any:
    """An array that torch can take."""
    array = numpy.asarray(value)
    if array.dtype is _DOUBLE and array.flags.carray:
        return array
    is_object = array.dtype.kind == "O"
    if array.dtype.kind in "mM" or (
        is_object and isinstance(next(array.flat, 0), date | timedelta)
    ):
        raise _Times(
            f"fit: `{name}` must hold numbers; got dates or times. Count them from the first, in a "
            f'unit of your choice: ({name} - {name}[0]) / numpy.timedelta64(1, "s").'
        )
    if is_object:
        if any(isinstance(entry, str | bytes) for entry in array.flat):
            raise TypeError
        is_complex = any(isinstance(entry, complex | numpy.complexfloating) for entry in array.flat)
        return array.astype(complex if is_complex else float)
    if array.dtype.kind == "u" and array.itemsize > 1:  # which torch can barely compute with
        return array.astype({2: "int32", 4: "int64", 8: "float64"}[array.itemsize])
    if array.dtype.char in "gG":
        return array.astype(float if array.dtype.kind == "f" else complex)
    flags, size = array.flags, array.itemsize or 1
    in_step = all(stride >= 0 and stride % size == 0 for stride in array.strides)
    if not (flags.writeable and flags.aligned and array.dtype.isnative and in_step):
        return array.astype(array.dtype.newbyteorder("="), order="C")
    return array


class _Times(TypeError):
    pass


def with_mask(name: str, value: Any, near: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """A tensor, and if the value is masked, which of its entries are left out.

    Tensors stay as they are. Arrays and lists keep their float64, and move `beside` `near`.
    """
    value, mask = (value, None) if type(value) in (Tensor, numpy.ndarray) else _unmasked(value)
    if isinstance(value, Tensor):
        check_tensor("fit", name, value, 0)
        return value, mask
    try:
        if isinstance(value, list | tuple) and not _is_plain_list(value):
            return _stacked([with_mask(name, entry, near) for entry in value], near)
        tensor = torch.from_numpy(_numbers(name, value))
    except _Times as error:
        raise TypeError(*error.args) from None
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"fit: `{name}` must be a tensor, or a rectangular array or list of numbers; got "
            f"{reprlib.repr(value)}."
        ) from None
    tensor = tensor if near is None or near.is_cpu else beside(tensor, near)
    return tensor, None if mask is None else torch.tensor(mask, device=tensor.device).expand(
        tensor.shape
    )


def _stacked(
    rows: list[tuple[Tensor, Tensor | None]], near: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    values = torch.stack([row if near is None else beside(row, near) for row, _ in rows])
    if all(mask is None for _, mask in rows):
        return values, None
    masks = [
        torch.zeros_like(row, dtype=torch.bool) if mask is None else mask for row, mask in rows
    ]
    return values, torch.stack([mask.to(values.device) for mask in masks])


def as_tensor(name: str, value: Any) -> Tensor:
    """`with_mask`, with NaN for what is masked."""
    tensor, mask = with_mask(name, value)
    return tensor if mask is None or not mask.any() else tensor.where(~mask, torch.nan)


def beside(X: Tensor, near: Tensor, copy: bool = False) -> Tensor:
    """On the device of `near`, and in single precision if it has no other."""
    return (cast(X, _SINGLE.get(X.dtype, X.dtype)) if near.is_mps else X).to(near.device, copy=copy)


def moved(array: Any, device: torch.device) -> Tensor:
    """A new array as a tensor. Small ones are put together in NumPy, at a fraction of the cost."""
    return torch.from_numpy(array) if device.type == "cpu" else torch.from_numpy(array).to(device)


def as_real(name: str, value: Any, like: Tensor) -> Tensor:
    """With the dtype and device of `like`."""
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise TypeError(f"fit: `{name}` must be real; got {tensor.dtype}.")
    return tensor.to(like.dtype).to(like.device).resolve_neg()


def as_flags(name: str, value: Any) -> Any:
    """An array of True and False."""
    flags = numpy.array(value) if isinstance(value, bool) else as_array(as_tensor(name, value))
    if flags.dtype != bool and flags.size:
        raise TypeError(f"fit: `{name}` must hold True and False; got {flags.dtype}.")
    return flags.astype(bool)


def spread(name: str, value: Any, batch: tuple[int, ...], own: tuple[int, ...]) -> Any:
    """A tensor or an array, broadcast to `batch + own`, with the batch flattened."""
    try:
        expand = Tensor.expand if isinstance(value, Tensor) else numpy.broadcast_to
        whole = value if value.shape == batch + own else expand(value, batch + own)
    except (RuntimeError, ValueError):
        raise ValueError(
            f"fit: `{name}` must broadcast to the shape {batch + own}; got {tuple(value.shape)}."
        ) from None
    return whole if len(batch) == 1 else whole.reshape(prod(batch), *own)


def first(batch: Tensor) -> Tensor:
    """An entry of the batch to try the model on."""
    return batch[0] if batch.shape[0] else batch.new_ones(batch.shape[1:])

"""Validation, promotion and broadcasting of what users pass in."""

from collections.abc import Sequence
from numbers import Real
from typing import Literal

import torch
from torch import Tensor

KERNEL_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
_COMPUTED_IN = {
    **{dtype: dtype for dtype in KERNEL_DTYPES},
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}
_REAL_PARTS = {dtype: dtype.to_real() for dtype in _COMPUTED_IN}


def describe(**tensors: Tensor) -> str:
    """The shapes for an error message: "A (10, 3) and B (2, 4)"."""
    parts = [f"{name} {tuple(tensor.shape)}" for name, tensor in tensors.items()]
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def check_choice(caller: str, name: str, value: object, choices: Sequence[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{caller}: `{name}` must be one of {listed}; got {value!r}.")


def check_flags(caller: str, **flags: object) -> None:
    """Raise unless every flag is a bool: a string such as "right" would pass for true."""
    for name, value in flags.items():
        if value is not True and value is not False:
            raise TypeError(f"{caller}: `{name}` must be True or False; got {value!r}.")


def check_nonnegative(caller: str, name: str, value: object) -> float:
    """`value` as a float, if it is a finite number that is not negative."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{caller}: `{name}` must be a number; got {type(value).__name__}.")
    if not 0 <= float(value) < float("inf"):
        raise ValueError(f"{caller}: `{name}` must be finite and not negative; got {value}.")
    return float(value)


def check_rtol(caller: str, rtol: object) -> float | None:
    """The rank tolerance, where None asks for the default rule."""
    return None if rtol is None else check_nonnegative(caller, "rtol", rtol)


def check_tensor(caller: str, name: str, value: object, dimensions: int) -> None:
    """Raise unless `value` is a dense tensor with at least that many dimensions."""
    if not isinstance(value, Tensor):
        advice = "Convert it with torch.as_tensor."
        if isinstance(value, torch.fx.Proxy):
            advice = "Make the call a leaf with torch.fx.wrap, or use torch.export."
        raise TypeError(
            f"{caller}: `{name}` must be a torch.Tensor; got {type(value).__name__}. {advice}"
        )
    if value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{caller}: `{name}` must be a dense tensor; got a sparse or nested one.")
    if value.ndim < dimensions:
        kind = "a matrix" if dimensions == 2 else "a vector"
        raise ValueError(
            f"{caller}: `{name}` must be {kind} or a batch of them; got shape {tuple(value.shape)}."
        )


def resolved(X: Tensor) -> Tensor:
    """Kernels need that anyway, and torch's forward mode fails on a view of a lazy conjugate."""
    return X.resolve_conj() if X.is_complex() else X


def promote(
    caller: str, vectors: Sequence[str] = (), /, **tensors: Tensor
) -> tuple[list[Tensor], torch.dtype]:
    """The tensors in the one dtype that kernels compute in, and the dtype of the results.

    Each must be a matrix, or at least a vector if `vectors` names it.
    """
    for name, tensor in tensors.items():
        check_tensor(caller, name, tensor, 1 if name in vectors else 2)
    first, *others = tensors.values()
    dtype = first.dtype
    for tensor in others:
        if tensor.device != first.device:
            devices = ", ".join(f"`{name}` on {t.device}" for name, t in tensors.items())
            raise ValueError(f"{caller}: the tensors must be on one device; got {devices}.")
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    if not (dtype.is_floating_point or dtype.is_complex):
        dtype = torch.get_default_dtype()
    if dtype not in _COMPUTED_IN:
        raise TypeError(
            f"{caller}: `{next(iter(tensors))}` must have 16, 32 or 64 bits of precision; "
            f"got {dtype}."
        )
    return [resolved(cast(tensor, _COMPUTED_IN[dtype])) for tensor in tensors.values()], dtype


def is_ready(first: Tensor, *others: Tensor) -> bool:
    """Whether `promote` would leave this matrix and the others as they are. It is far quicker."""
    for X in (first, *others):
        if type(X) is not Tensor or X.layout is not torch.strided or X.is_nested:
            return False
    for X in others:
        if X.dtype != first.dtype or X.device != first.device:
            return False
    return first.ndim >= 2 and first.dtype in KERNEL_DTYPES


def is_aligned(A: Tensor, B: Tensor) -> bool:
    """Whether `A X = B` needs no promotion and no broadcasting. B may be a vector."""
    if not is_ready(A, B):
        return False
    # Dynamo cannot ask whether a tensor is a conjugate view.
    if A.is_complex() and (torch.compiler.is_dynamo_compiling() or A.is_conj() or B.is_conj()):
        return False
    rows, shape = A.shape[:-1], B.shape
    return shape[:-1] == rows or shape == rows


def matrix(caller: str, A: Tensor) -> tuple[Tensor, torch.dtype]:
    """`promote` for the single argument `A`."""
    if is_ready(A):
        return resolved(A), A.dtype
    (A,), dtype = promote(caller, A=A)
    return A, dtype


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which Dynamo cannot trace."""
    return _REAL_PARTS.get(dtype, dtype)


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`, at less cost when that changes nothing."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def contiguous_copy(tensor: Tensor) -> Tensor:
    """A detached copy in row-major order, which is what savers and collectives take."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def is_vector(A: Tensor, B: Tensor) -> bool:
    """Whether the right-hand side B holds vectors, by the rule of `torch.linalg.solve`."""
    return B.ndim == 1 or (B.ndim == A.ndim - 1 and B.shape == A.shape[:-1])


def right_hand_side(caller: str, **pair: Tensor) -> tuple[Tensor, bool]:
    """The second tensor as a matrix with the rows of the first, and whether it was a vector."""
    (first, A), (second, B) = pair.items()
    vector = is_vector(A, B)
    columns = B.unsqueeze(-1) if vector else B
    if columns.shape[-2] != A.shape[-2]:
        raise ValueError(
            f"{caller}: `{second}` must be (..., m) with the batch shape of `{first}`, or "
            f"(..., m, s), where m = {A.shape[-2]} counts the rows of `{first}`; "
            f"got {describe(**pair)}."
        )
    return columns, vector


def batch_shape(caller: str, **matrices: Tensor) -> tuple[int, ...]:
    """The shape to which the batch dimensions broadcast."""
    batch: list[int] = []
    for tensor in matrices.values():
        batch = [1] * (tensor.ndim - 2 - len(batch)) + batch
        for axis in range(-1, 1 - tensor.ndim, -1):
            size = tensor.shape[axis - 2]
            if batch[axis] == 1:
                batch[axis] = size
            elif size != 1 and size != batch[axis]:
                batches = ", ".join(
                    f"`{name}` {tuple(t.shape[:-2])}" for name, t in matrices.items()
                )
                raise ValueError(f"{caller}: the batch shapes must broadcast; got {batches}.")
    return tuple(batch)


def expand(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The matrices repeated over `batch`, without a copy."""
    same = tensor.ndim - 2 == len(batch) and tensor.shape[:-2] == batch
    return tensor if same else tensor.expand(*batch, -1, -1)


def broadcast(caller: str, **matrices: Tensor) -> list[Tensor]:
    """The matrices with one batch shape."""
    batch = batch_shape(caller, **matrices)
    return [expand(tensor, batch) for tensor in matrices.values()]


def check_shared(caller: str, side: Literal["rows", "columns"], A: Tensor, B: Tensor) -> None:
    """Raise unless A and B have as many rows, or columns, as each other."""
    axis, reason = (
        (-2, "map into the same space") if side == "rows" else (-1, "act on the same unknowns")
    )
    if A.shape[axis] != B.shape[axis]:
        raise ValueError(
            f"{caller}: `B` has {B.shape[axis]} {side} but `A` has {A.shape[axis]}. Both {reason}; "
            f"got {describe(A=A, B=B)}."
        )


def matrix_pair(
    caller: str, side: Literal["rows", "columns"], A: Tensor, B: Tensor
) -> tuple[Tensor, Tensor, torch.dtype]:
    """A and B, which share a side, with one dtype and batch shape; and the dtype of the results."""
    (A, B), dtype = promote(caller, A=A, B=B)
    check_shared(caller, side, A, B)
    A, B = broadcast(caller, A=A, B=B)
    return A, B, dtype

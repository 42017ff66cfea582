"""The arguments of `A X = B` as solvers take them, and results as users get them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.arguments import (
    batch_shape,
    broadcast,
    cast,
    is_aligned,
    promote,
    real_dtype,
    right_hand_side,
)
from .._ops.rows import Rows
from .._ops.stream import Stream


class Equations(NamedTuple):
    """Validated arguments of `A X = B`."""

    A: Tensor
    B: Tensor  # as a matrix
    vector: bool  # whether it came as a vector
    dtype: torch.dtype  # of the results
    rows: int  # of A, or of the matrix that it was shortened from


def equations(caller: str, **pair: Tensor) -> Equations:
    """Validate a matrix and a right-hand side, given under the names that errors should use."""
    (first, A), (second, B) = pair.items()
    if is_aligned(A, B):
        vector = B.ndim < A.ndim
        return Equations(A, B.unsqueeze(-1) if vector else B, vector, A.dtype, A.shape[-2])
    (A, B), dtype = promote(caller, (second,), **pair)
    B, vector = right_hand_side(caller, **{first: A, second: B})
    batch_shape(caller, **{first: A, second: B})
    return Equations(A, B, vector, dtype, A.shape[-2])


def shortened(parts: Iterable[Equations]) -> tuple[Equations, Tensor]:
    """A short system with the solution of all these rows, and what its squares lack."""
    stream, first = Stream(), ""
    for found in parts:
        A, B = broadcast("refit", A=found.A, B=found.B)
        targets = "vectors" if found.vector else f"{B.shape[-1]} targets"
        kind = f"{A.shape[-1]} features and {targets} in {found.dtype}, batch {tuple(A.shape[:-2])}"
        if kind != (first := first or kind):
            raise ValueError(
                "refit: batches may differ only in their number of samples; "
                f"got {first}, then {kind}."
            )
        stream.add(A, B)
    if not first:
        raise ValueError(
            "refit: `batches` must hold a batch; got none. An iterator serves once only."
        )
    A, B, squares = stream.finish(A.dtype)
    return found._replace(A=A, B=B, rows=stream.rows), squares


def shaped(X: Tensor, vector: bool, dtype: torch.dtype) -> Tensor:
    """A result with a last axis for the right-hand sides, without it if they were a vector."""
    return cast(X.squeeze(-1) if vector else X, dtype if X.is_complex() else real_dtype(dtype))


def shaped_squares(row: Tensor, vector: bool, dtype: torch.dtype) -> Tensor:
    """Squared norms, from a row that may have the matrix's dtype."""
    row = row.real.clone() if row.is_complex() else row
    return cast(row.squeeze((-2, -1) if vector else -2), real_dtype(dtype))


def locate(
    caller: str, group: Any, like: object, validate: Callable[[], Equations], options: object
) -> tuple[Equations, Rows]:
    """Validate, on every rank if there is a group. All must have the same `options`."""
    if group is None:
        found = validate()
        return found, Rows([found.rows])
    from .._distributed.ranks import agree, describe_shard

    def prepare() -> tuple[Equations, int, str]:
        found = validate()
        shards = describe_shard(-2, **{"a matrix": found.A, "a right-hand side": found.B})
        return found, found.rows, f"{shards} with {options}"

    return agree(caller, group, like, prepare)

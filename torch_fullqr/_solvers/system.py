"""The arguments of `A X = B` as solvers take them, and results as users get them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.arguments import batch_shape, cast, promote, real_dtype, right_hand_side
from .._factors.rows import Rows


class System(NamedTuple):
    """Validated arguments of `A X = B`."""

    A: Tensor
    B: Tensor  # as a matrix
    vector: bool  # whether it came as a vector
    dtype: torch.dtype  # of the results


def system(caller: str, **pair: Tensor) -> System:
    """Validate a matrix and a right-hand side, given under the names that errors should use."""
    first, second = pair
    (A, B), dtype = promote(caller, (second,), **pair)
    B, vector = right_hand_side(caller, **{first: A, second: B})
    batch_shape(caller, **{first: A, second: B})
    return System(A, B, vector, dtype)


def shaped(X: Tensor, vector: bool, dtype: torch.dtype) -> Tensor:
    """A result with a last axis for the right-hand sides, without it if they were a vector."""
    return cast(X.squeeze(-1) if vector else X, dtype if X.is_complex() else real_dtype(dtype))


def locate(
    caller: str, group: Any, like: object, validate: Callable[[], System], options: object
) -> tuple[System, Rows]:
    """Validate, on every rank if there is a group. All must have the same `options`."""
    if group is None:
        found = validate()
        return found, Rows([found.A.shape[-2]])
    from .._distributed.ranks import agree, describe_shard

    def prepare() -> tuple[System, int, str]:
        found = validate()
        shards = describe_shard(-2, **{"a matrix": found.A, "a right-hand side": found.B})
        return found, found.A.shape[-2], f"{shards} with {options}"

    return agree(caller, group, like, prepare)

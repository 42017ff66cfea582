"""Where the rows of a least-squares problem are: all here, or split over a process group."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._arguments import batch_shape, promote, right_hand_side
from ._factored import Factored, factored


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


class Rows:
    """`counts` has the number of rows on each rank of `group`, or just here if that is None."""

    def __init__(self, group: Any, counts: list[int]) -> None:
        self.group, self.counts = group, counts

    def factored(self, A: Tensor, rtol: float | None, added: int = 0) -> Factored:
        """Factor the whole matrix. Each rank may have `added` rows since they were counted."""
        if self.group is None:
            return factored(A, rtol)
        from ._tsqr import split_factored

        return split_factored(A, rtol, self.group, [count + added for count in self.counts])

    def total(self, X: Tensor) -> Tensor:
        """The sum over the ranks."""
        if self.group is None:
            return X
        from ._distributed import total

        return total(X, self.group)


def locate(
    caller: str, group: Any, like: object, validate: Callable[[], System], options: object
) -> tuple[System, Rows]:
    """Validate, on every rank if there is a group. All must have the same `options`."""
    if group is None:
        found = validate()
        return found, Rows(None, [found.A.shape[-2]])
    from ._distributed import agree, describe_shard

    def prepare() -> tuple[System, int, str]:
        found = validate()
        shards = describe_shard(-2, **{"a matrix": found.A, "a right-hand side": found.B})
        return found, found.A.shape[-2], f"{shards} with {options}"

    found, counts = agree(caller, group, like, prepare)
    return found, Rows(group, counts)

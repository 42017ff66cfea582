"""Collectives for problems whose rows are split over processes. Loaded only for `group=`.

Gradients are those of the sum, over the ranks, of what each one calls `backward` on.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ._torch_private import is_batched_gradient

Prepared = TypeVar("Prepared")
_MESSAGE_BYTES = 512


def _reals(X: Tensor) -> Tensor:
    return torch.view_as_real(X) if X.is_complex() else X


def _own_copy(X: Tensor) -> Tensor:
    return X.new_empty(X.shape).copy_(X.detach())


def gather(X: Tensor, group: Any) -> Tensor:
    """Every rank's X, all of one shape, along a new first axis. Not differentiable."""
    gathered = X.new_empty((group.size(), *X.shape))
    dist.all_gather(list(_reals(gathered)), _reals(_own_copy(X)), group)
    return gathered


def from_first(X: Tensor, group: Any) -> Tensor:
    """The first rank's X. Not differentiable."""
    X = _own_copy(X)
    dist.broadcast(_reals(X), dist.get_global_rank(group, 0), group)
    return X


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(X: Tensor, group: Any) -> Tensor:
        if is_batched_gradient(X):
            raise RuntimeError(
                "With `group=`, derivatives cannot be taken with vectorize=True or "
                "is_grads_batched=True. Take them one at a time, as many on every rank."
            )
        X = _own_copy(X)
        dist.all_reduce(_reals(X), group=group)
        return X

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any], output: Tensor) -> None:
        ctx.group = inputs[1]

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor, None]:
        return total(G, ctx.group), None

    @staticmethod
    def jvp(ctx: Any, dX: Tensor, _: None) -> Tensor:
        return total(dX, ctx.group)


def total(X: Tensor, group: Any) -> Tensor:
    """The differentiable sum of X over the ranks."""
    return _Total.apply(X, group)


def agree(
    caller: str, group: Any, like: object, prepare: Callable[[], tuple[Prepared, int, str]]
) -> tuple[Prepared, list[int]]:
    """Validate on every rank, and raise on all if one fails or they disagree, so that none hangs.

    `prepare` returns its result, this rank's number of rows, and a description of all that must
    be the same everywhere. Returns the result and each rank's number of rows.
    """
    if not isinstance(group, dist.ProcessGroup):
        raise TypeError(
            f"{caller}: `group` must be a torch.distributed process group that this process is "
            f"in, such as torch.distributed.group.WORLD; got {type(group).__name__}."
        )
    failure = None
    try:
        prepared, rows, description = prepare()
    except Exception as error:  # whatever it is, the other ranks must hear of it
        failure, rows, description = error, -1, str(error)
    text = f"{rows} {description}".encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    device = like.device if isinstance(like, Tensor) else None
    messages = gather(torch.tensor(list(text), dtype=torch.uint8, device=device), group).tolist()
    if failure is not None:
        raise failure
    counts, descriptions = [], []
    for rank, message in enumerate(messages):
        count, _, said = bytes(message).decode(errors="replace").strip().partition(" ")
        if int(count) < 0:
            raise ValueError(f"{caller}: rank {rank} has bad arguments. {said}")
        counts.append(int(count))
        descriptions.append(said)
    for rank, said in enumerate(descriptions):
        if said != descriptions[0]:
            raise ValueError(
                f"{caller}: the ranks may differ only in the size of their shares. Rank 0 has "
                f"{descriptions[0]}, but rank {rank} has {said}."
            )
    return prepared, counts


def describe_shard(rows_axis: int, **tensors: Tensor) -> str:
    """For `agree`: all about the tensors but their number of rows."""

    def one(name: str, X: Tensor) -> str:
        sizes = [str(size) for size in X.shape]
        sizes[rows_axis] = "m"
        tracked = " with a gradient" if X.requires_grad and torch.is_grad_enabled() else ""
        return f"{name} ({', '.join(sizes)}) {X.dtype}{tracked}"

    return " and ".join(one(name, X) for name, X in tensors.items())

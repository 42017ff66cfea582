"""The processes that share a problem, and their agreement on what it is."""

import zlib
from array import array
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._backends.least_squares import Options
from .._ops.factorizations import QR
from .._ops.general import as_integers
from .._ops.rows import Rows
from .._rules.least_squares import with_ridge
from .._rules.norms import squared_norms
from .._rules.triangular import pad, top
from .collectives import from_first, gather, total
from .tsqr import split_factored

Prepared = TypeVar("Prepared")
_MESSAGE_BYTES = 1024


class Ranks(Rows):
    """Every rank must make the same calls in the same order."""

    def __init__(self, group: Any, counts: list[int]) -> None:
        super().__init__(counts)
        self.group = group

    def _solve(
        self, A: Tensor, B: Tensor, options: Options, ridge: Tensor | None, for_loss: bool
    ) -> tuple[Tensor, ...]:
        m, added = A.shape[-2], 0 if ridge is None else A.shape[-1]
        A, B = with_ridge(A, B, ridge if ridge is None else ridge / len(self.counts))
        counts = [count + added for count in self.counts]
        factors = split_factored(A, options.rtol, self.group, counts, options.warns)
        X, residual = factors.solve(B)
        squares = self.total(squared_norms(residual))
        return X, top(residual, m), squares, as_integers(factors.rank).squeeze(-1)

    def total(self, X: Tensor) -> Tensor:
        return total(X, self.group)

    def gather(self, X: Tensor) -> Tensor:
        """Every rank's X along a new first axis."""
        return gather(X, self.group)

    def from_first(self, X: Tensor) -> Tensor:
        """The first rank's X, for decisions: unlike processors may round differently."""
        return from_first(X, self.group)

    def stack(self, A: Tensor) -> Tensor:
        """A short matrix that is orthogonally equivalent to the rows of A on all ranks."""
        n = A.shape[-1]
        return self.gather(pad(QR.call(A, "r")[1], n, n)).movedim(0, -3).flatten(-3, -2)


def agree(
    caller: str, group: Any, like: object, prepare: Callable[[], tuple[Prepared, int, str]]
) -> tuple[Prepared, Ranks]:
    """Validate on every rank, and raise on all if one fails or they disagree, so that none hangs.

    `prepare` returns its result, this rank's number of rows, and a description of all that must
    be the same everywhere. Returns the result and the ranks.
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
    # A rank whose arguments are no tensors must still reach the others.
    default = "cuda" if dist.get_backend(group) == "nccl" else None
    device = like.device if isinstance(like, Tensor) else default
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
    return prepared, Ranks(group, counts)


def describe_shard(rows_axis: int, **tensors: Tensor) -> str:
    """For `agree`: all about the tensors but their number of rows."""

    def one(name: str, X: Tensor) -> str:
        sizes = [str(size) for size in X.shape]
        sizes[rows_axis] = "m"
        tracked = " with a gradient" if X.requires_grad and torch.is_grad_enabled() else ""
        return f"{name} ({', '.join(sizes)}) {X.dtype}{tracked}"

    return " and ".join(one(name, X) for name, X in tensors.items())


def checksum(*tensors: Tensor | None) -> str:
    """For `agree`: the values of small tensors."""
    values = [X.detach().cpu().double().flatten() for X in tensors if X is not None]
    return f"{zlib.crc32(array('d', torch.cat(values).tolist())):08x}"

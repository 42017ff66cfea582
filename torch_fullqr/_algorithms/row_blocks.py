"""Shortens a tall least-squares problem, by blocks of rows that fit a cache and share threads.

This is TSQR (Demmel, Grigori, Hoemmen and Langou 2012), so it has the accuracy of QR.
"""

import torch
from torch import Tensor

from .._backends import select
from .._backends.signatures import REDUCE

_BLOCK_BYTES = 1 << 16  # what the kernels factor without panels
# Below this a second call costs more than the blocks save.
_LEAST_BYTES = 1 << 19


def block_count(A: Tensor, b: Tensor) -> int:
    """How many blocks suit the problem. Below 2 it gains nothing from them."""
    if A.nbytes + b.nbytes < _LEAST_BYTES:
        return 1
    m, n = A.shape[-2:]
    # With 6 n rows in each block, their triangles add a fifth to the work.
    return m // max(6 * n, _BLOCK_BYTES // (n * A.itemsize))


def shorten(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """A problem with the same solution, and what its squared residuals lack, if anything."""
    m, count = A.shape[-2], block_count(A, b)
    if count < 2:
        return A, b, None
    A, b = A.detach(), b.detach()
    count -= count % min(count, torch.get_num_threads())
    used = m - m % count
    blocks = [M[..., :used, :].unflatten(-2, (count, -1)) for M in (A, b)]
    R, c, squares = select.run(REDUCE, blocks)
    A, b, more = shorten(
        *(torch.cat([top.flatten(-3, -2), M[..., used:, :]], -2) for top, M in ((R, A), (c, b)))
    )
    return A, b, squares.sum(-3) if more is None else squares.sum(-3) + more

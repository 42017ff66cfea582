"""Shortens a tall least-squares problem, by blocks of rows that fit a cache and share threads.

This is TSQR (Demmel, Grigori, Hoemmen and Langou 2012), so it has the accuracy of QR.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import tuning
from .._base.tolerances import LIKE_SIZE
from .._rules.norms import magnitudes
from . import select
from .signatures import REDUCE


def block_count(A: Tensor, b: Tensor) -> int:
    """How many blocks suit the problem. Below 2 it gains nothing from them."""
    if not A.numel() or A.nbytes + b.nbytes < tuning.BLOCKS_FROM_BYTES:
        return 1
    m, n = A.shape[-2:]
    least = tuning.BLOCK_BYTES // (n * A.itemsize)
    few, many = (m // max(ratio * n, least) for ratio in tuning.BLOCK_HEIGHTS)
    return max(few, min(many, max(torch.get_num_threads(), 2)))


class Short(NamedTuple):
    """A problem with the solution of a taller one."""

    A: Tensor
    b: Tensor
    rest: Any = None  # the part of the squared residuals that it no longer has
    alike: bool = False  # whether that one is known to have no light rows


def shorten(A: Tensor, b: Tensor, always: bool = False) -> Short:
    """If it gains nothing from blocks: the problem itself, or if `always` its triangle."""
    m, count = A.shape[-2], max(block_count(A, b), 1)
    if count == 1 and not always:
        return Short(A, b)
    count -= count % min(count, torch.get_num_threads())
    used = m - m % count
    blocks = [M[..., :used, :].unflatten(-2, (count, -1)) for M in (A, b)]
    R, c, squares, extremes = select.run(REDUCE, blocks)
    heaviest, lightest = extremes.unbind(-1)
    R, c = R.flatten(-3, -2), c.flatten(-3, -2)
    if used < m:
        R, c = torch.cat([R, A[..., used:, :]], -2), torch.cat([c, b[..., used:, :]], -2)
        rest = magnitudes(A[..., used:, :]).amax(-1)
        heaviest, lightest = torch.cat([heaviest, rest], -1), torch.cat([lightest, rest], -1)
    alike = bool((heaviest.amax(-1) <= LIKE_SIZE * lightest.amin(-1)).all())
    R, c, more, _ = shorten(R, c)
    return Short(R, c, squares.sum(-3) if more is None else squares.sum(-3) + more, alike)

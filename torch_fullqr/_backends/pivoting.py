"""Column pivoting in torch operations, by the rule of csrc/kernels/pivoting.h."""

import torch
from torch import Tensor

from .._rules.norms import column_norms, poison
from .householder import eliminate


def pivots(
    A: Tensor, equilibrate: bool, column_tolerance: float, matrix_tolerance: float
) -> tuple[Tensor, Tensor]:
    """The order of the columns and the rank. Norms are computed afresh at each step."""
    *batch, m, n = A.shape
    positions = torch.arange(n, device=A.device).expand(*batch, 1, n)
    order, rank = positions.clone(), A.real.new_zeros((*batch, 1, 1))
    if m == 0 or n == 0:
        return order.mT.to(A.dtype), rank.to(A.dtype)
    block = A - poison(A)
    original = column_norms(block)
    floor = torch.maximum(
        column_tolerance * original, matrix_tolerance * original.amax(-1, keepdim=True)
    )
    for j in range(min(m, n)):
        remaining, columns = column_norms(block), order[..., j:]
        dead = remaining <= floor.gather(-1, columns)
        score = remaining / original.gather(-1, columns) if equilibrate else remaining
        chosen = torch.where(dead, -1 / remaining, score).argmax(-1, keepdim=True)
        rank += ~dead.gather(-1, chosen)
        local = positions[..., : n - j]
        exchange = torch.where(local == 0, chosen, torch.where(local == chosen, 0, local))
        order[..., j:] = columns.gather(-1, exchange)
        block = block.gather(-1, exchange.expand(block.shape))
        eliminate(block)
        block = block[..., 1:, 1:]
    return order.mT.to(A.dtype), rank.to(A.dtype)

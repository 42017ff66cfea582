"""Column pivoting in torch operations, by the rule of csrc/kernels/pivoting.h."""

import torch
from torch import Tensor

from .._base.tolerances import lost_below
from .._rules.norms import (
    column_norms,
    column_scales,
    over,
    overflow_divisor,
    poison,
    squared_norms,
)
from .householder import eliminate


def pivots(
    A: Tensor,
    slack: Tensor | None,
    equilibrate: bool,
    column_tolerance: float,
    matrix_tolerance: float,
    underflow: float,
) -> tuple[Tensor, Tensor]:
    """The order of the columns and the rank. Norms are computed afresh at each step."""
    *batch, m, n = A.shape
    positions = torch.arange(n, device=A.device).expand(*batch, 1, n)
    order, rank = positions.clone(), A.real.new_zeros((*batch, 1, 1))
    if m == 0 or n == 0:
        return order.mT.to(A.dtype), rank.to(A.dtype)
    block = over(A - poison(A), overflow_divisor(column_scales(A).amax(-1, keepdim=True)))
    tolerance = column_tolerance if slack is None else column_tolerance * slack.real
    original = column_norms(block)
    largest = original.amax(-1, keepdim=True)
    floor = torch.maximum(matrix_tolerance * largest, lost_below(largest, underflow))
    # How the chosen columns combine to the part of each other one that they span, at unit lengths.
    C, dead = block[..., :0, :], torch.zeros_like(positions, dtype=torch.bool)
    for j in range(min(m, n)):
        remaining = column_norms(block)
        fraction = remaining / original
        noise = fraction <= tolerance * (1 + squared_norms(C).unsqueeze(-2)).sqrt()
        dead = dead | noise | (remaining <= floor)
        score = fraction if equilibrate else remaining
        chosen = torch.where(dead, -1 / remaining, score).argmax(-1, keepdim=True)
        rank += ~dead.gather(-1, chosen)
        local = positions[..., : n - j]
        exchange = torch.where(local == 0, chosen, torch.where(local == chosen, 0, local))
        order[..., j:], block, C, original, dead = (
            X.gather(-1, exchange.expand(X.shape))
            for X in (order[..., j:], block, C, original, dead)
        )
        eliminate(block)
        row = over(block[..., :1, :], original)
        row = row[..., 1:] / row[..., :1]
        C = torch.cat([C[..., 1:] - C[..., :1] * row, row], -2)
        block, original, dead = block[..., 1:, 1:], original[..., 1:], dead[..., 1:]
    return order.mT.to(A.dtype), rank.to(A.dtype)

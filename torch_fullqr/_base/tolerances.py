"""Default tolerances."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

# Rows, or pivots, that differ by more than this factor are not of like size. Plain Householder QR
# can lose that factor in accuracy on the small ones.
LIKE_SIZE = 256
# On repeated rows the rounding errors of a blocked QR all have one sign, and can exceed the rank
# tolerance, though not by this factor.
BLOCKED_ERROR = 16
# Sums of no more terms stay within the rank tolerance even if their errors all have one sign.
_SHORT = 32


class ProofRule(NamedTuple):
    """Where plain Householder QR is known to be right."""

    noise: float  # the least singular value with unit columns
    rtol: float  # the least ratio of the singular values
    underflow: float  # the least singular value, and the reciprocal of the longest column
    like_size: float  # beyond this ratio a row is light


class RankRule(NamedTuple):
    """How the rank is decided."""

    proof: ProofRule
    noise: float  # the rounding error of a unit column
    rtol: float  # negative for the default rule


def pivot_tolerance(dtype: torch.dtype) -> float:
    """The rounding error of the QR factorization of a small matrix, relative to each column."""
    return 16 * torch.finfo(dtype).eps


def error_growth(size: int) -> float:
    """How that error grows with the longer side of the matrix.

    The kernels add long sums in runs, so it grows slowly. The customary `size * eps` would be 0.12
    at a million rows in float32.
    """
    size = int(size) if torch.jit.is_tracing() else size  # a trace makes sizes tensors
    return torch.sym_max(1.0, (size / 16) ** 0.25)


def rank_tolerance(dtype: torch.dtype, size: int) -> float:
    """A combination of unit columns is rounding noise below this fraction of its coefficients."""
    return pivot_tolerance(dtype) * error_growth(size)


def underflow_tolerance(dtype: torch.dtype) -> float:
    """The least pivot at which a solution's derivative, about `1 / pivot^2`, stays in range."""
    return 16 * torch.finfo(dtype).tiny ** 0.5


def lost_below(largest: Tensor, underflow: float) -> Tensor:
    """The size at which a column is too small to use, beside the `largest` of its matrix."""
    limits = torch.finfo(largest.dtype)
    return (limits.eps * largest).clamp(limits.tiny, max(underflow, limits.tiny))


@lru_cache(maxsize=1024)
def proof_rule(
    dtype: torch.dtype, m: int, n: int, rtol: float | None, rows: int = 0, damped: bool = False
) -> ProofRule:
    """For a matrix that is m x n before it is made tall.

    If it stands for a taller matrix, `rows` has that one's height.
    """
    size = max(m, n, rows)
    # With damping the rank is full, so there is no deficiency for rounding errors to hide.
    noise = 2 * rank_tolerance(dtype, size) * (BLOCKED_ERROR if size > _SHORT and not damped else 1)
    # Of a wide matrix the kernel equilibrates the rows, which says nothing of the columns, and the
    # last pivot may be sqrt(n) times smaller than the least singular value.
    least = max((rtol or 0.0) * n**0.5, noise / m**0.5) if 0 < m < n else rtol or 0.0
    return ProofRule(noise, least, underflow_tolerance(dtype), LIKE_SIZE)


@lru_cache(maxsize=1024)
def rank_rule(dtype: torch.dtype, m: int, n: int, rtol: float | None, rows: int = 0) -> RankRule:
    """Likewise."""
    noise = rank_tolerance(dtype, max(m, n, rows))
    return RankRule(proof_rule(dtype, m, n, rtol, rows), noise, -1.0 if rtol is None else rtol)


def unscaled_condition(dtype: torch.dtype) -> float:
    """Up to this condition number, constrained problems are solved without scaling them first."""
    return max(4.0 * LIKE_SIZE, torch.finfo(dtype).eps ** -0.25)


def consistency_tolerance(dtype: torch.dtype) -> float:
    """The backward error up to which dependent equations agree.

    It is generous because right-hand sides carry the rounding of whatever computed them.
    """
    return 4 * torch.finfo(dtype).eps ** (2 / 3)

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
# Double precision also has room for the rounding that data bring with them, as when a large mean
# was subtracted: this many eps for each row or column, up to a limit that keeps the rank of NIST's
# Filip with a margin of 600.
_DATA_ERROR, _MOST_DATA_ERROR = 4, 4096
# There is no such room if some row is this much lighter than another: it may hold a small pivot.
_GRADED = 2.0**-20
# A column below this many eps times the longest may be the rounding of a zero, as cos(pi / 2) is.
_NEGLIGIBLE = 8
# A matrix near overflow is scaled by this. It leaves room for columns of four million such entries,
# and costs digits only in entries that are within its reciprocal of underflow.
HEADROOM = 2.0**-12
# So many vectors of standard normal entries, taken together, fall short of length 1 along a given
# direction in less than one case in ten million.
PROBES = 16


class Regularity(NamedTuple):
    """Which matrices are regular: plain Householder QR is all that they need."""

    noise: float  # the least singular value with unit columns
    rtol: float  # the least ratio of the singular values
    underflow: float  # the least singular value, and the reciprocal of the longest column
    like_size: float  # beyond this ratio a row is light
    negligible: float  # below this ratio a column is cause to warn; 0 for silence


class RankRule(NamedTuple):
    """How the rank is decided. docs/solvers.md states the rule."""

    regular: Regularity
    noise: float  # the rounding error of a unit column
    slack: float  # multiplies that, unless the rows are graded
    graded: float  # the ratio of the lightest row to the heaviest below which they are
    blocked_error: float  # a pivot of R within this factor of the noise leaves doubt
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


def negligible_ratio(dtype: torch.dtype) -> float:
    """A column that is this much shorter than the longest may be rounding noise throughout."""
    return _NEGLIGIBLE * torch.finfo(dtype).eps


@lru_cache(maxsize=1024)
def rank_rule(
    dtype: torch.dtype,
    m: int,
    n: int,
    rtol: float | None,
    rows: int = 0,
    warns: bool = False,
    damped: bool = False,
) -> RankRule:
    """For a matrix of m x n. If it stands for a taller one, `rows` has that one's height."""
    size, eps = max(m, n, rows), torch.finfo(dtype).eps
    noise, slack = rank_tolerance(dtype, size), 1.0
    if eps == torch.finfo(torch.float64).eps:
        # The shortest of many columns of few entries is this much shorter than most, but as noisy.
        height = max(m, rows)
        spread = n ** (1 / (height - 1)) if 1 < height < n else 1
        slack = max(min(_DATA_ERROR * size * spread, _MOST_DATA_ERROR) * eps / noise, 1.0)
    # With a ridge the rank is full, so there is no deficiency for rounding errors to hide.
    blocked_error = BLOCKED_ERROR if size > _SHORT and not damped else 1
    clear = 2 * noise * slack * blocked_error
    # Of a wide matrix the kernel equilibrates the rows, which says nothing of the columns, and the
    # last pivot may be sqrt(n) times smaller than the least singular value.
    least = max((rtol or 0.0) * n**0.5, clear / m**0.5) if 0 < m < n else rtol or 0.0
    negligible = negligible_ratio(dtype) if warns and rtol is None else 0.0
    regular = Regularity(clear, least, underflow_tolerance(dtype), LIKE_SIZE, negligible)
    return RankRule(regular, noise, slack, _GRADED, blocked_error, -1.0 if rtol is None else rtol)


def driver_rtol(dtype: torch.dtype, size: int, rcond: float | None) -> float:
    """A ratio of singular values above which torch's SVD finds full rank.

    The margin is for its rounding, and for the eps that LAPACK puts for an `rcond` up to zero.
    """
    eps = torch.finfo(dtype).eps
    return (eps * size if rcond is None else max(rcond, 0)) + 4 * eps


@lru_cache
def constrained_rule(dtype: torch.dtype, warns: bool) -> Regularity:
    """The kernel does not scale a constrained problem, and so can lose its condition number."""
    least = min(1 / (4 * LIKE_SIZE), torch.finfo(dtype).eps ** 0.25)
    negligible = negligible_ratio(dtype) if warns else 0.0
    return Regularity(least, least, underflow_tolerance(dtype), LIKE_SIZE, negligible)


def consistency_tolerance(dtype: torch.dtype) -> float:
    """The backward error up to which dependent equations agree.

    It is generous because right-hand sides carry the rounding of whatever computed them.
    """
    return 4 * torch.finfo(dtype).eps ** (2 / 3)

"""The table of kernels: what each takes and returns, whichever back end runs it.

`make table` writes csrc/kernels/table.h from it, so C++ knows operands and options by these names.
"""

from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .._base.tolerances import RankRule, Regularity
from .kernel import NOTHING, TEAMS, Kernel, Shapes


class Signs(IntEnum):
    """What QR does at a column that is already zero below the diagonal."""

    SMOOTH = 0  # reflects it, as it would any column nearby
    LAPACK = 1  # leaves it as it is
    MKL = 2  # the same, and anywhere a pivot of -0 counts as positive


TYPES = Regularity, RankRule, Signs  # of options


def _qr(A: Tensor, mode: str, *_: object) -> Shapes:
    m, n = A.shape[-2:]
    if mode == "complete" and m > n:
        return (m, m), (m, n), (n, n)
    k = min(m, n)
    return NOTHING if mode == "r" else (m, k), (k, n), NOTHING


def _reflect(
    packed: Tensor, tau: Tensor, C: Tensor | None, adjoint: bool, complete: bool
) -> Shapes:
    m, n = packed.shape[-2:]
    return ((m, m if complete else n) if C is None else C.shape[-2:],)


def _reflect_pullback(packed: Tensor, tau: Tensor, C: Tensor | None, *_: object) -> Shapes:
    return packed.shape[-2:], tau.shape[-2:], NOTHING if C is None else C.shape[-2:]


# Q, R, and for a tall complete Q the packed LU factors of D - Q[:n, :n]. D is the identity, but
# has -1 where a column was not reflected.
QR = Kernel("qr", "Tensor A, str mode, Signs signs", "Q, R, LU", _qr)
QR_PULLBACK = Kernel(
    "qr_pullback",
    "Tensor Q, Tensor R, Tensor LU, Tensor? G_Q, Tensor? G_R, float tolerance",
    "G_A",
    lambda Q, R, *_: ((Q.shape[-2], R.shape[-1]),),
    row_major=("G_A",),
    has_alarm=True,
)
GEQRF = Kernel("geqrf", "Tensor A", "packed, tau", lambda A: (A.shape[-2:], (min(A.shape[-2:]), 1)))
GEQRF_PULLBACK = Kernel(
    "geqrf_pullback",
    "Tensor packed, Tensor tau, Tensor G_packed, Tensor G_tau, float tolerance",
    "G_A",
    lambda packed, *_: (packed.shape[-2:],),
    row_major=("G_A",),
    has_alarm=True,
)
WY_FACTOR = Kernel(
    "wy_factor", "Tensor packed, Tensor tau", "T", lambda _, tau: ((tau.shape[-2], tau.shape[-2]),)
)
# Q C or Q^H C. Without C: the columns of Q, all of them or as many as `packed` has.
REFLECT = Kernel(
    "reflect", "Tensor packed, Tensor tau, Tensor? C, bool adjoint, bool complete", "X", _reflect
)
REFLECT_PULLBACK = Kernel(
    "reflect_pullback",
    "Tensor packed, Tensor tau, Tensor? C, Tensor G, bool adjoint",
    "G_packed, G_tau, G_C",
    _reflect_pullback,
)
# Forward and second derivatives. Those of the factorizations are for matrices without a weak pivot.
WEAK_PIVOTS = Kernel(
    "weak_pivots",
    "Tensor R",
    "bool weak",
    lambda R: ((1, 1),),
    only=TEAMS,
    on_gpu=False,
)
QR_PUSHFORWARD = Kernel(
    "qr_pushforward",
    "Tensor Q, Tensor R, Tensor LU, Tensor dA, bool with_LU",
    "dQ, dR, dLU",
    lambda Q, R, LU, _, with_LU: (
        Q.shape[-2:],
        R.shape[-2:],
        LU.shape[-2:] if with_LU else NOTHING,
    ),
    only=TEAMS,
    on_gpu=False,
)
QR_CURVATURE = Kernel(
    "qr_curvature",
    "Tensor Q, Tensor R, Tensor LU, Tensor? G_Q, Tensor? G_R, Tensor dA",
    "H_Q, H_R",
    lambda Q, R, *_: (Q.shape[-2:], R.shape[-2:]),
    only=TEAMS,
    on_gpu=False,
    passes=2,
)
GEQRF_PUSHFORWARD = Kernel(
    "geqrf_pushforward",
    "Tensor packed, Tensor tau, Tensor dA",
    "dpacked, dtau",
    lambda packed, tau, _: (packed.shape[-2:], tau.shape[-2:]),
    only=TEAMS,
    on_gpu=False,
    passes=2,
)
REFLECT_PUSHFORWARD = Kernel(
    "reflect_pushforward",
    "Tensor packed, Tensor tau, Tensor? C, Tensor dpacked, Tensor dtau, Tensor? dC, bool adjoint, "
    "bool complete",
    "dX",
    lambda packed, tau, C, *others: _reflect(packed, tau, C, *others[-2:]),
    only=TEAMS,
    on_gpu=False,
)
REFLECT_CURVATURE = Kernel(
    "reflect_curvature",
    "Tensor packed, Tensor tau, Tensor? C, Tensor G, Tensor dpacked, Tensor dtau, Tensor? dC, "
    "bool adjoint",
    "H_packed, H_tau, H_C",
    _reflect_pullback,
    only=TEAMS,
    on_gpu=False,
    passes=2,
)
MATMUL = Kernel("matmul", "Tensor A, Tensor B", "C", lambda A, B: ((A.shape[-2], B.shape[-1]),))
# B U^-1 for a triangular U.
SUBSTITUTE = Kernel(
    "substitute", "Tensor B, Tensor U, bool lower, bool unit", "X", lambda B, *_: (B.shape[-2:],)
)
# The order of the columns and the rank. csrc/kernels/pivoting.h explains them.
PIVOTS = Kernel(
    "pivots",
    "Tensor A, Tensor? slack, bool equilibrate, float column_tolerance, float matrix_tolerance, "
    "float underflow",
    "order, rank",
    lambda A, *_: ((A.shape[-1], 1), (1, 1)),
)


def _decompose(A: Tensor, *_: object) -> Shapes:
    m, n = A.shape[-2:]
    k = min(m, n)
    return (m, k), (k, k), (n, k), (1, 1), (n, 1)


# The parts of a `decomposition.Decomposition`. `slack` is that of a matrix that A was reduced from.
DECOMPOSE = Kernel(
    "decompose",
    "Tensor A, Tensor? most, Tensor? slack, RankRule rule",
    "Q, T, Z, rank, kept",
    _decompose,
    passes=2,
)
# Z T^-1 Q^H B, or the same with T^H, and B - Q Q^H B.
SOLVE = Kernel(
    "solve",
    "Tensor Q, Tensor T, Tensor Z, Tensor B, bool adjoint, float like_size",
    "X, residual",
    lambda Q, T, Z, B, *_: ((Z.shape[-2], B.shape[-1]), B.shape[-2:]),
)


def _solve_pullback(Q: Tensor, T: Tensor, Z: Tensor, X: Tensor, *others: Any) -> Shapes:
    residual, *_, wants_A = others
    return (Z.shape[-2], Q.shape[-2]) if wants_A else NOTHING, residual.shape[-2:]


SOLVE_PULLBACK = Kernel(
    "solve_pullback",
    "Tensor Q, Tensor T, Tensor Z, Tensor X, Tensor residual, Tensor? G_X, Tensor? G_residual, "
    "bool adjoint, float like_size, bool wants_A",
    "G_A_transposed, G_B",
    _solve_pullback,
)


def _least_squares(
    A: Tensor,
    B: Tensor | None,
    rows: Tensor | None,
    rule: RankRule,
    adjoint: bool,
    with_residual: bool,
    with_factors: bool,
    only_regular: bool,
) -> Shapes:
    m, n = A.shape[-2:]
    state = least_squares_state(A, with_factors, rule.rtol > 0)
    if B is None:
        return None, None, None, (), *state
    sides = B.shape[A.ndim - 1 :]
    residual = (n if adjoint else m, *sides) if with_residual else None
    regular = (1, 1) if with_factors or only_regular else None
    return (m if adjoint else n, *sides), residual, sides, (), regular, *state[1:]


def least_squares_state(A: Tensor, wanted: bool, truncates: bool) -> Shapes:
    """The shapes of `regular`, `factors` and `kept`."""
    m, n = A.shape[-2:]
    k = torch.sym_min(m, n)
    return ((1, 1), (m + n + k, k), (n, 1) if truncates else None) if wanted else (None,) * 3


# `A^+ B` or `A^+H B`, where B may be a vector. `rows` is a matrix that A was reduced from.
# With `only_regular` the other matrices are left unsolved.
#
# The factors are three blocks of k = min(m, n) columns, one above the other: max(m, n), k and k
# rows. For a regular matrix they hold the plain QR of A, or of its adjoint if A is wide: the
# reflectors, R, and the adjoint of tau in a first row. For any other they hold the longer of Q and
# Z, then T, then the shorter.
LEAST_SQUARES = Kernel(
    "least_squares",
    "Tensor A, Tensor? B, Tensor? rows, RankRule rule, bool adjoint, bool with_residual, "
    "bool with_factors, bool only_regular",
    "X, residual, real squares, int64 rank, regular, factors, kept",
    _least_squares,
    only=TEAMS,
    has_alarm=True,
)


def _least_squares_pullback(factors: Tensor, _: Any, X: Tensor, r: Tensor, *others: Any) -> Shapes:
    *_, adjoint, _, wants_A = others
    axis = factors.ndim - 2
    m, n = r.shape[axis], X.shape[axis]
    return ((n, m) if adjoint else (m, n)) if wants_A else None, r.shape[axis:]


LEAST_SQUARES_PULLBACK = Kernel(
    "least_squares_pullback",
    "Tensor factors, Tensor? regular, Tensor X, Tensor residual, Tensor? G_X, Tensor? G_residual, "
    "Tensor? G_squares, bool adjoint, float like_size, bool wants_A",
    "G_A, G_B",
    _least_squares_pullback,
    row_major=("G_A",),
    only=TEAMS,
)


def _reduce(A: Tensor, b: Tensor) -> Shapes:
    n, s = A.shape[-1], b.shape[-1]
    return (n, n), (n, s), (1, s), (2,)


REDUCE = Kernel(
    "reduce",
    "Tensor A, Tensor b",
    "R, c, squares, real extremes",
    _reduce,
    row_major=("R", "c", "squares"),  # so that the blocks stack without a copy
    only=TEAMS,
    on_gpu=False,
)
NORMS = Kernel("norms", "Tensor A", "real norms", lambda A: ((1, A.shape[-1]),), only=TEAMS)


def _augmented(A: Tensor, B: Tensor, b: Any, g: Any, d: Any, _: Any, with_factors: bool) -> Shapes:
    (m, n), p, s = A.shape[-2:], B.shape[-2], (g if b is None else b).shape[-1]
    r, l = ((m, s), (p, s)) if with_factors or b is None else (NOTHING, NOTHING)
    factors = (m + torch.sym_max(p, n - p) + p + 1, n) if with_factors else NOTHING
    return r, (n, s), l, (1, s), (1, 1), factors


# The system of csrc/kernels/augmented.h, for b and d or else for g. The first has r and l only for
# the sake of derivatives.
AUGMENTED = Kernel(
    "augmented",
    "Tensor A, Tensor B, Tensor? b, Tensor? g, Tensor? d, Regularity rule, bool with_factors",
    "r, x, l, squares, regular, factors",
    _augmented,
    only=TEAMS,
)


def _augmented_pullback(factors: Tensor, r: Tensor, x: Tensor, l: Tensor, *others: Any) -> Shapes:
    (m, s), n, p, (*_, wants_A, wants_B) = r.shape[-2:], x.shape[-2], l.shape[-2], others
    matrices = (m, n) if wants_A else NOTHING, (p, n) if wants_B else NOTHING
    return *matrices, (m, s), (n, s), l.shape[-2:]


# Here and below, l has no entries if there are no constraints.
AUGMENTED_PULLBACK = Kernel(
    "augmented_pullback",
    "Tensor factors, Tensor r, Tensor x, Tensor l, Tensor? G_r, Tensor? G_x, Tensor? G_l, "
    "Tensor? G_squares, bool wants_A, bool wants_B",
    "G_A, G_B, G_b, G_g, G_d",
    _augmented_pullback,
    row_major=("G_A", "G_B"),
    only=TEAMS,
)


def _augmented_pushforward(factors: Tensor, r: Any, x: Any, l: Any, *others: Any) -> Shapes:
    _, _, db, dg, dd, m, p = others
    s = next(X.shape[-1] for X in (r, db, dg, dd) if X is not None)
    return (
        (m, s),
        (factors.shape[-1], s),
        (p, s) if p else NOTHING,
        NOTHING if r is None else (1, s),
    )


# Without r, x, l, dA and dB this is a solve with the factors. A has m rows, and B has p.
AUGMENTED_PUSHFORWARD = Kernel(
    "augmented_pushforward",
    "Tensor factors, Tensor? r, Tensor? x, Tensor? l, Tensor? dA, Tensor? dB, Tensor? db, "
    "Tensor? dg, Tensor? dd, int m, int p",
    "dr, dx, dl, dsquares",
    _augmented_pushforward,
    only=TEAMS,
)
NULL_SPACE = Kernel(
    "null_space",
    "Tensor A, RankRule rule, int rank",
    "N",
    lambda A, _, rank: ((A.shape[-1], A.shape[-1] - rank),),
    only=TEAMS,
    passes=4,
)
NULL_SPACE_PULLBACK = Kernel(
    "null_space_pullback",
    "Tensor A, Tensor G, RankRule rule",
    "G_A",
    lambda A, *_: (A.shape[-2:],),
    row_major=("G_A",),
    only=TEAMS,
    passes=4,
)

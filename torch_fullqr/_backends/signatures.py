"""The table of kernels: what each takes and returns, whichever back end runs it.

`make table` writes csrc/kernels/table.h from it, so C++ knows operands and options by these names.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._base.tolerances import ProofRule, RankRule
from .kernel import NOTHING, TEAMS, Kernel, Shapes

TYPES = ProofRule, RankRule  # of options


def _qr(A: Tensor, mode: str) -> Shapes:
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


# Q, R, and for a tall complete Q the packed LU factors of I - Q[:n, :n].
QR = Kernel("qr", "Tensor A, str mode", "Q, R, LU", _qr)
# The same outside an operator, where an output without entries need not be made.
BARE_QR = replace(QR, shapes=lambda *a: tuple(None if s == NOTHING else s for s in _qr(*a)))
QR_PULLBACK = Kernel(
    "qr_pullback",
    "Tensor Q, Tensor R, Tensor LU, Tensor? G_Q, Tensor? G_R, float tolerance",
    "G_A",
    lambda Q, R, *_: ((Q.shape[-2], R.shape[-1]),),
    row_major=("G_A",),
)
GEQRF = Kernel("geqrf", "Tensor A", "packed, tau", lambda A: (A.shape[-2:], (min(A.shape[-2:]), 1)))
GEQRF_PULLBACK = Kernel(
    "geqrf_pullback",
    "Tensor packed, Tensor tau, Tensor G_packed, Tensor G_tau, float tolerance",
    "G_A",
    lambda packed, *_: (packed.shape[-2:],),
    row_major=("G_A",),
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
    "Tensor A, bool equilibrate, float column_tolerance, float matrix_tolerance, float underflow",
    "order, rank",
    lambda A, *_: ((A.shape[-1], 1), (1, 1)),
)


def _decompose(A: Tensor, *_: object) -> Shapes:
    m, n = A.shape[-2:]
    k = min(m, n)
    return (m, k), (k, k), (n, k), (1, 1), (n, 1)


# The parts of a `decomposition.Decomposition`.
DECOMPOSE = Kernel(
    "decompose",
    "Tensor A, Tensor? most, RankRule rule",
    "Q, T, Z, rank, kept",
    _decompose,
    passes=2,
)
# Z T^-1 Q^H B, or the same with T^H, and B - Q Q^H B. csrc/kernels/solve.h has the options.
SOLVE = Kernel(
    "solve",
    "Tensor Q, Tensor T, Tensor Z, Tensor B, bool adjoint, float like_size",
    "X, residual",
    lambda Q, T, Z, B, *_: ((Z.shape[-2], B.shape[-1]), B.shape[-2:]),
)


def _solve_pullback(Q: Tensor, T: Tensor, Z: Tensor, X: Tensor, *others: Any) -> Shapes:
    return (Z.shape[-2], Q.shape[-2]) if others[-1] else NOTHING, others[0].shape[-2:]


# The transpose of G_A, and G_B.
SOLVE_PULLBACK = Kernel(
    "solve_pullback",
    "Tensor Q, Tensor T, Tensor Z, Tensor X, Tensor residual, Tensor? G_X, Tensor? G_residual, "
    "bool adjoint, float like_size, bool wants_A",
    "G_A_transposed, G_B",
    _solve_pullback,
)


def _augmented(A: Tensor, B: Any, b: Any, g: Any, *others: Any) -> Shapes:
    (m, n), p = A.shape[-2:], 0 if B is None else B.shape[-2]
    s = next((X.shape[-1] for X in (b, g) if X is not None), n)
    shapes = {"r": (m, s), "x": (n, s), "l": (p, s), "s": (1, s)}
    shapes["f"] = (m + max(p, n - p) + p + 1, n)
    *parts, factors = (
        shape if name in others[-1] and shape[0] else None for name, shape in shapes.items()
    )
    return *parts, (1, 1), factors


def _augmented_pullback(factors: Tensor, r: Tensor, x: Tensor, l: Any, *others: Any) -> Shapes:
    (m, s), n, p = r.shape[-2:], x.shape[-2], 0 if l is None else l.shape[-2]
    shapes = {"A": (n, m), "B": (n, p), "b": (m, s), "g": (n, s), "d": (p, s)}
    return tuple(shape if name in others[-1] else None for name, shape in shapes.items())


# The solvers at full rank, as csrc/kernels/augmented.h describes them. `wanted` has a letter for
# each optional output.
AUGMENTED = Kernel(
    "augmented",
    "Tensor A, Tensor? B, Tensor? b, Tensor? g, Tensor? d, Tensor? rows, ProofRule rule, "
    "float damping, int damped, str wanted",
    "r, x, l, squares, proven, factors",
    _augmented,
    only=TEAMS,
)
AUGMENTED_PULLBACK = Kernel(
    "augmented_pullback",
    "Tensor factors, Tensor r, Tensor x, Tensor? l, Tensor? G_r, Tensor? G_x, Tensor? G_l, "
    "Tensor? G_squares, str wanted",
    "G_A_transposed, G_B_transposed, G_b, G_g, G_d",
    _augmented_pullback,
    only=TEAMS,
)


def _augmented_pushforward(factors: Tensor, r: Any, x: Any, l: Any, *others: Any) -> Shapes:
    (rows, n), p = factors.shape[-2:], others[-1]
    s = next(X.shape[-1] for X in (r, *others[2:5]) if X is not None)
    m = rows - max(p, n - p) - p - 1
    return (m, s), (n, s), (p, s) if p else NOTHING, NOTHING if r is None else (1, s)


# Without r, x, l, dA and dB this is a solve with the factors. B has p rows.
AUGMENTED_PUSHFORWARD = Kernel(
    "augmented_pushforward",
    "Tensor factors, Tensor? r, Tensor? x, Tensor? l, Tensor? dA, Tensor? dB, Tensor? db, "
    "Tensor? dg, Tensor? dd, int p",
    "dr, dx, dl, dsquares",
    _augmented_pushforward,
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


def _least_squares(A: Tensor, B: Tensor, *options: Any) -> Shapes:
    (m, n), s = A.shape[-2:], B.shape[-1]
    side = () if "v" in options[-1] else (s,)
    shapes = {"x": (n, *side), "r": (m, *side), "s": side, "k": ()}
    return tuple(shape if name in options[-1] else None for name, shape in shapes.items())


# `wanted` has "x" for the solution, "r" for the residual, "s" for its squared norms and "k" for the
# rank. With "v", B is one column, and they have no axis for it.
LEAST_SQUARES = Kernel(
    "least_squares",
    "Tensor A, Tensor B, RankRule rule, str wanted",
    "X, residual, real squares, int64 rank",
    _least_squares,
    only=TEAMS,
)
NORMS = Kernel(
    "norms",
    "Tensor A",
    "real norms",
    lambda A: ((1, A.shape[-1]),),
    only=TEAMS,
)
# The basis, and a flag that csrc/kernels/null_space.h explains. A string only shapes the outputs.
NULL_SPACE = Kernel(
    "null_space",
    "Tensor A, RankRule rule, str rank",
    "N, flag",
    lambda A, *options: ((A.shape[-1], A.shape[-1] - int(options[-1])), (1, 1)),
    only=TEAMS,
    passes=4,
)
NULL_SPACE_PULLBACK = Kernel(
    "null_space_pullback",
    "Tensor A, Tensor G, RankRule rule",
    "G_A_transposed",
    lambda A, *_: ((A.shape[-1], A.shape[-2]),),
    only=TEAMS,
    passes=4,
)

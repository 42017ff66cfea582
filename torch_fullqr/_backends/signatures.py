"""What each kernel takes and returns, whichever back end runs it.

Tensor arguments come first. They are matrices of one dtype with one batch shape; a vector is a
column. An output that a call does not need has no entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

Shapes = tuple[Any, ...]  # pairs; a kernel that is no operator may have None for an output
NOTHING = (0, 0)
EITHER_TEAM = ("columns", "lanes")


@dataclass(frozen=True, eq=False)
class Kernel:
    """The signature of one kernel."""

    name: str
    arguments: str  # as in an operator's schema
    outputs: int
    shapes: Callable[..., Shapes]  # from the arguments, the last two sizes of each output
    row_major: bool = False  # autograd would copy a gradient that is not laid out as its leaf
    # For a kernel that the portable path lacks: the CPU's teams that run it. csrc/call.h says which
    # a GPU has too. Callers ask `availability` first, and have another way otherwise.
    only: tuple[str, ...] = ()
    passes: int = 1  # over its operands, roughly
    # From the arguments, the entries that one problem works on, if its operands do not show that.
    footprint: Callable[..., int] | None = None
    # For a kernel whose outputs go straight to users: from the arguments, the matrix axes that
    # each output lacks, and its dtype. A view or a cast would cost as much as a small problem.
    trimmed: Callable[..., tuple[tuple[tuple[int, ...], torch.dtype], ...]] | None = None

    @cached_property
    def inputs(self) -> int:
        """How many of the arguments are tensors, or None in the place of one."""
        return self.arguments.count("Tensor")

    def allocate(self, arguments: tuple[object, ...]) -> tuple[Any, ...]:
        """Uninitialized outputs."""
        first = arguments[0]
        assert isinstance(first, Tensor)
        batch = first.shape[:-2]

        def new(m: int, n: int) -> Tensor:
            return (
                first.new_empty((*batch, m, n))
                if self.row_major
                else first.new_empty((*batch, n, m)).mT
            )

        return tuple(None if shape is None else new(*shape) for shape in self.shapes(*arguments))

    def conform(self, results: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """Results of torch operations, laid out as `allocate` promises."""

        def dense(rows: Tensor) -> Tensor:
            if (
                not rows.numel()
                or not rows.is_contiguous()
                or rows.is_conj()
                or rows.storage_offset()
            ):
                return rows.new_empty(rows.shape).copy_(rows)
            return rows.view(-1).view(rows.shape)  # settles the strides of axes of size 1

        return tuple((dense(X) if self.row_major else dense(X.mT).mT).detach() for X in results)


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
QR = Kernel("qr", "Tensor A, str mode", 3, _qr)
# The same outside an operator, where an output without entries need not be made.
BARE_QR = replace(QR, shapes=lambda *a: tuple(None if s == NOTHING else s for s in _qr(*a)))
QR_PULLBACK = Kernel(
    "qr_pullback",
    "Tensor Q, Tensor R, Tensor LU, Tensor? G_Q, Tensor? G_R, float tolerance",
    1,
    lambda Q, R, *_: ((Q.shape[-2], R.shape[-1]),),
    row_major=True,
)
GEQRF = Kernel("geqrf", "Tensor A", 2, lambda A: (A.shape[-2:], (min(A.shape[-2:]), 1)))
GEQRF_PULLBACK = Kernel(
    "geqrf_pullback",
    "Tensor packed, Tensor tau, Tensor G_packed, Tensor G_tau, float tolerance",
    1,
    lambda packed, *_: (packed.shape[-2:],),
    row_major=True,
)
WY_FACTOR = Kernel(
    "wy_factor", "Tensor packed, Tensor tau", 1, lambda _, tau: ((tau.shape[-2], tau.shape[-2]),)
)
# Q C or Q^H C. Without C: the columns of Q, all of them or as many as `packed` has.
REFLECT = Kernel(
    "reflect", "Tensor packed, Tensor tau, Tensor? C, bool adjoint, bool complete", 1, _reflect
)
REFLECT_PULLBACK = Kernel(
    "reflect_pullback",
    "Tensor packed, Tensor tau, Tensor? C, Tensor G, bool adjoint",
    3,
    _reflect_pullback,
)
# Forward and second derivatives. Those of the factorizations are for matrices without a weak pivot.
WEAK_PIVOTS = Kernel(
    "weak_pivots",
    "Tensor R",
    1,
    lambda R: ((1, 1),),
    only=EITHER_TEAM,
    trimmed=lambda R: (((), torch.bool),),
)
QR_PUSHFORWARD = Kernel(
    "qr_pushforward",
    "Tensor Q, Tensor R, Tensor LU, Tensor dA, bool with_LU",
    3,
    lambda Q, R, LU, _, with_LU: (
        Q.shape[-2:],
        R.shape[-2:],
        LU.shape[-2:] if with_LU else NOTHING,
    ),
    only=EITHER_TEAM,
)
QR_CURVATURE = Kernel(
    "qr_curvature",
    "Tensor Q, Tensor R, Tensor LU, Tensor? G_Q, Tensor? G_R, Tensor dA",
    2,
    lambda Q, R, *_: (Q.shape[-2:], R.shape[-2:]),
    only=EITHER_TEAM,
    passes=2,
)
GEQRF_PUSHFORWARD = Kernel(
    "geqrf_pushforward",
    "Tensor packed, Tensor tau, Tensor dA",
    2,
    lambda packed, tau, _: (packed.shape[-2:], tau.shape[-2:]),
    only=EITHER_TEAM,
    passes=2,
)
REFLECT_PUSHFORWARD = Kernel(
    "reflect_pushforward",
    "Tensor packed, Tensor tau, Tensor? C, Tensor dpacked, Tensor dtau, Tensor? dC, bool adjoint, "
    "bool complete",
    1,
    lambda packed, tau, C, *others: _reflect(packed, tau, C, *others[-2:]),
    only=EITHER_TEAM,
)
REFLECT_CURVATURE = Kernel(
    "reflect_curvature",
    "Tensor packed, Tensor tau, Tensor? C, Tensor G, Tensor dpacked, Tensor dtau, Tensor? dC, "
    "bool adjoint",
    3,
    _reflect_pullback,
    only=EITHER_TEAM,
    passes=2,
)
MATMUL = Kernel("matmul", "Tensor A, Tensor B", 1, lambda A, B: ((A.shape[-2], B.shape[-1]),))
# B U^-1 for a triangular U.
SUBSTITUTE = Kernel(
    "substitute", "Tensor B, Tensor U, bool lower, bool unit", 1, lambda B, *_: (B.shape[-2:],)
)
# The order of the columns and the rank. csrc/kernels/pivoting.h explains them.
PIVOTS = Kernel(
    "pivots",
    "Tensor A, bool equilibrate, float column_tolerance, float matrix_tolerance, float underflow",
    2,
    lambda A, *_: ((A.shape[-1], 1), (1, 1)),
)


def _decompose(A: Tensor, *_: object) -> Shapes:
    m, n = A.shape[-2:]
    k = min(m, n)
    return (m, k), (k, k), (n, k), (1, 1), (n, 1)


PROOF_RULE = "float least_equilibrated, float least_ratio, float underflow, float like_size"
_RANK_RULE = f"{PROOF_RULE}, float noise, float rtol"
# The parts of a `decomposition.Decomposition`.
DECOMPOSE = Kernel("decompose", f"Tensor A, Tensor? most, {_RANK_RULE}", 5, _decompose, passes=2)
# Z T^-1 Q^H B, or the same with T^H, and B - Q Q^H B. csrc/kernels/solve.h has the options.
SOLVE = Kernel(
    "solve",
    "Tensor Q, Tensor T, Tensor Z, Tensor B, bool adjoint, float like_size",
    2,
    lambda Q, T, Z, B, *_: ((Z.shape[-2], B.shape[-1]), B.shape[-2:]),
)


def _solve_pullback(Q: Tensor, T: Tensor, Z: Tensor, X: Tensor, *others: Any) -> Shapes:
    return (Z.shape[-2], Q.shape[-2]) if others[-1] else NOTHING, others[0].shape[-2:]


# The transpose of G_A, and G_B.
SOLVE_PULLBACK = Kernel(
    "solve_pullback",
    "Tensor Q, Tensor T, Tensor Z, Tensor X, Tensor residual, Tensor? G_X, Tensor? G_residual, "
    "bool adjoint, float like_size, bool wants_A",
    2,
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
    f"Tensor A, Tensor? B, Tensor? b, Tensor? g, Tensor? d, Tensor? rows, {PROOF_RULE}, "
    "float damping, int damped, str wanted",
    6,
    _augmented,
    only=EITHER_TEAM,
)
AUGMENTED_PULLBACK = Kernel(
    "augmented_pullback",
    "Tensor factors, Tensor r, Tensor x, Tensor? l, Tensor? G_r, Tensor? G_x, Tensor? G_l, "
    "Tensor? G_squares, str wanted",
    5,
    _augmented_pullback,
    only=EITHER_TEAM,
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
    4,
    _augmented_pushforward,
    only=EITHER_TEAM,
)


def _reduce(A: Tensor, b: Tensor) -> Shapes:
    n, s = A.shape[-1], b.shape[-1]
    return (n, n), (n, s), (1, s), (1, 2)


REDUCE = Kernel(
    "reduce",
    "Tensor A, Tensor b",
    4,
    _reduce,
    trimmed=lambda A, _: (((), A.dtype),) * 3 + (((-2,), A.dtype.to_real()),),
    row_major=True,  # so that the blocks stack without a copy
    only=EITHER_TEAM,
)


def _least_squares(A: Tensor, B: Tensor, *options: Any) -> Shapes:
    (m, n), s = A.shape[-2:], B.shape[-1]
    shapes = {"x": (n, s), "r": (m, s), "s": (1, s), "k": (1, 1)}
    return tuple(shape if name in options[-1] else None for name, shape in shapes.items())


def _as_lstsq_returns(A: Tensor, *others: Any) -> Any:
    side = (-1,) if "v" in others[-1] else ()
    return (
        (side, A.dtype),
        (side, A.dtype),
        ((-2, *side), A.dtype.to_real()),
        ((-2, -1), torch.int64),
    )


# `wanted` has "x" for the solution, "r" for the residual, "s" for its squared norms and "k" for the
# rank. With "v", B is one column, and they have no axis for it.
LEAST_SQUARES = Kernel(
    "least_squares",
    f"Tensor A, Tensor B, {_RANK_RULE}, str wanted",
    4,
    _least_squares,
    only=EITHER_TEAM,
    trimmed=_as_lstsq_returns,
)
NORMS = Kernel(
    "norms",
    "Tensor A",
    1,
    lambda A: ((1, A.shape[-1]),),
    only=EITHER_TEAM,
    trimmed=lambda A: (((), A.dtype.to_real()),),
)
# The basis, and a flag that csrc/kernels/null_space.h explains. A string only shapes the outputs.
NULL_SPACE = Kernel(
    "null_space",
    f"Tensor A, {_RANK_RULE}, str rank",
    2,
    lambda A, *options: ((A.shape[-1], A.shape[-1] - int(options[-1])), (1, 1)),
    only=EITHER_TEAM,
    passes=4,
)
NULL_SPACE_PULLBACK = Kernel(
    "null_space_pullback",
    f"Tensor A, Tensor G, {_RANK_RULE}",
    1,
    lambda A, *_: ((A.shape[-1], A.shape[-2]),),
    only=EITHER_TEAM,
    passes=4,
)

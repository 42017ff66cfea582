"""The augmented system of csrc/kernels/augmented.h, for eager mode.

Callers look at whether the rank was proven, so no graph records these operators. The system is
Hermitian: every derivative of any order is another solve with the same factors, and products.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import select
from .._backends.availability import is_large
from .._backends.signatures import (
    AUGMENTED,
    AUGMENTED_PULLBACK,
    AUGMENTED_PUSHFORWARD,
    NOTHING,
    Kernel,
    Shapes,
)
from .._base.tolerances import ProofRule
from .._base.torch_private import beneath, outside_transforms
from .arithmetic import matmul
from .fused import Fused, is_first_derivative
from .operator import Operator, Optionals, Tensors


class Solution(NamedTuple):
    """Of `r + A x = b`, `A^H r + B^H l = g`, `B x = d`. Parts that were not asked for are None."""

    r: Tensor
    x: Tensor
    l: Tensor
    squares: Tensor  # as a row: the squared norms of r, or zeros if there is no b
    proven: Tensor  # 1 x 1: 1 where the rest is to be used, else 0


class Damping(NamedTuple):
    """Adds `|weight X[:unknowns]|^2` to a least-squares problem."""

    weight: float
    unknowns: int


UNDAMPED = Damping(0.0, 0)
# An operator has a tensor for every output.
_FULL = replace(AUGMENTED, shapes=lambda *a: tuple(s or NOTHING for s in AUGMENTED.shapes(*a)))


def _plus(X: Tensor | None, Y: Tensor | None) -> Tensor | None:
    return Y if X is None else X if Y is None else X + Y


class _System(Operator):
    """Takes A, B, b, g and d first, and gives r, x and l first. Without B, l has no entries.

    A subclass saves the factors, r, x, l, A, B, and whether it has squares that are not constant.
    """

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        factors, r, x, l, A, B, has_squares = saved
        G_r, G_x, G_l = *cotangents[:2], None if B is None else cotangents[2]
        G_squares = cotangents[3] if has_squares else None
        if G_r is None and G_x is None and G_l is None and G_squares is None:
            G_x = torch.zeros_like(x)
        if is_first_derivative((factors, *cotangents)) and not is_large(A, B, r, x):
            wanted = "".join(name for name, need in zip("ABbgd", needed, strict=False) if need)
            arguments = factors, r, x, l, G_r, G_x, G_l, G_squares, wanted
            G_A, G_B, *others = select.run(AUGMENTED_PULLBACK, arguments)
            return *(G if G is None else G.mT for G in (G_A, G_B)), *others
        G_b = G_g = G_d = None
        if not (G_r is None and G_x is None and G_l is None):
            G_b, G_g, G_d = _Resolve.call(A, B, G_r, G_x, G_l, factors)
        if G_squares is not None:  # the cotangent 2 r has the solution (2 r, 0, 2 l)
            G_b = _plus(G_b, r * (2 * G_squares.real))
            G_d = None if B is None else _plus(G_d, l * (2 * G_squares.real))

        def of_matrix(G: Any, X: Tensor) -> Tensor:
            """`-(G x^H + X G_g^H)`, by rows."""
            left, right = (
                (G, x) if G_g is None else (torch.cat([G, X], -1), torch.cat([x, G_g], -1))
            )
            return matmul(-right.conj(), left.mT).mT

        found = of_matrix(G_b, r) if needed[0] else None, of_matrix(G_d, l) if needed[1] else None
        return [
            G if need else None for G, need in zip((*found, G_b, G_g, G_d), needed, strict=False)
        ]

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        """The tangents of r, x, l and the squares."""
        factors, r, x, l, A, B, _ = saved
        return _Pushforward.call(A, r, x, l, B, *tangents[:5], factors)


class _Pushforward(Fused):
    """`A, r, x, l, B, dA, dB, db, dg, dd, factors -> dr, dx, dl, dsquares`."""

    kernel = Kernel(
        "augmented_pushforward",
        "Tensor A, Tensor r, Tensor x, Tensor l, Tensor? B, Tensor? dA, Tensor? dB, Tensor? db, "
        "Tensor? dg, Tensor? dd, Tensor factors",
        "dr, dx, dl, dsquares",
        lambda A, r, x, l, *_: (r.shape[-2:], x.shape[-2:], l.shape[-2:], (1, r.shape[-1])),
        only=AUGMENTED.only,
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        _, r, x, l, _, *tangents, factors = arguments
        return select.run(AUGMENTED_PUSHFORWARD, (factors, r, x, l, *tangents, l.shape[-2]))

    @staticmethod
    def rule(A: Tensor, r: Tensor, x: Tensor, l: Tensor, *others: Any) -> Tensors:
        B, dA, dB, db, dg, dd, factors = others
        if dA is not None:
            db, dg = _plus(db, -matmul(dA, x)), _plus(dg, -matmul(dA.mH, r))
        if dB is not None:
            dd, dg = _plus(dd, -matmul(dB, x)), _plus(dg, -matmul(dB.mH, l))
        terms = [(X.conj() * dX).sum(-2, True) for X, dX in ((r, db), (l, dd)) if dX is not None]
        dsquares = sum((X + X.conj() for X in terms), torch.zeros_like(r[..., :1, :]))
        return *_Resolve.call(A, B, db, dg, dd, factors), dsquares


def _parts(A: Tensor, B: Any, *sides: Any) -> Shapes:
    s = next(X.shape[-1] for X in sides if X is not None)
    return (A.shape[-2], s), (A.shape[-1], s), NOTHING if B is None else (B.shape[-2], s)


_INPUTS = "Tensor A, Tensor? B, Tensor? b, Tensor? g, Tensor? d"


class _Resolve(_System):
    """`A, B, b, g, d, factors -> r, x, l`. A and B are there to receive the derivative."""

    kernel = Kernel("resolve", f"{_INPUTS}, Tensor factors", "r, x, l", _parts, only=AUGMENTED.only)

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        _, B, *sides, factors = arguments
        p = 0 if B is None else B.shape[-2]
        return select.run(AUGMENTED_PUSHFORWARD, (factors, *[None] * 5, *sides, p))[:3]

    @staticmethod
    def saved(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return arguments[5], *outputs, *arguments[:2], False

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        return super().pushforward(saved, tangents)[:3]


def _with_factors(arguments: Sequence[Any]) -> tuple[Any, ...]:
    return *arguments[:5], None, ProofRule(*arguments[5:]), *UNDAMPED, "rxlsf"


class _Augmented(_System):
    """`A, B, b, g, d` and a proof rule `-> r, x, l, squares, proven, factors`."""

    kernel = Kernel(
        "augmented",
        f"{_INPUTS}, float noise, float rtol, float underflow, float like_size",
        "r, x, l, squares, proven, factors",
        lambda *arguments: _FULL.shapes(*_with_factors(arguments)),
        only=AUGMENTED.only,
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(_FULL, _with_factors(arguments))

    @staticmethod
    def saved(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        # Without b the squares are constant.
        return outputs[5], *outputs[:3], *arguments[:2], arguments[2] is not None

    @classmethod
    def setup_context(cls, ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        super().setup_context(ctx, inputs, output)
        ctx.mark_non_differentiable(*output[4:])

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        *found, dsquares = super().pushforward(saved, tangents)
        return *found, dsquares if saved[-1] else torch.zeros_like(dsquares), None, None  # type: ignore[arg-type]


def all_proven(proven: Tensor) -> bool:
    """Of the flags that a kernel wrote, and under `vmap` of its whole batch."""
    flags = proven if (plain := beneath(proven)) is None else plain
    with outside_transforms():
        return bool(flags.item() if flags.numel() == 1 else flags.all())


def solve_tracked(inputs: Optionals, rule: tuple[float, ...]) -> Solution:
    """For the inputs A, B, b, g and d, with every derivative."""
    return Solution(*_Augmented.call(*inputs, *rule)[:5])


def solve_untracked(
    inputs: Optionals,
    rule: tuple[float, ...],
    wanted: str,
    rows: Tensor | None = None,
    damping: Damping = UNDAMPED,
) -> Solution:
    """The parts that are `wanted`, among "rxls". `rows` is the matrix that A was reduced from."""
    return Solution(*select.run(AUGMENTED, (*inputs, rows, ProofRule(*rule), *damping, wanted))[:5])

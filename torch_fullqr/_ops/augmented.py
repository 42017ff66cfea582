"""Derivatives of a regular problem, as the Hermitian system of csrc/kernels/augmented.h.

    r + A x = b        A^H r + B^H l = g        B x = d

Every derivative of any order is another solve with the same factors, and products. Only problems
that are seen to be regular come here, so no graph holds these operators.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import select
from .._backends.availability import is_large
from .._backends.kernel import NOTHING, Kernel, Shapes
from .._backends.signatures import AUGMENTED_PULLBACK, AUGMENTED_PUSHFORWARD
from .._base.arguments import cast
from .._rules.least_squares import plus, squares_pushforward
from .base.arithmetic import matmul
from .base.fused import Fused, is_first_derivative
from .base.operator import Operator, Optionals, Tensors


class Solution(NamedTuple):
    """Without constraints B is None, and l has no entries."""

    A: Tensor
    B: Tensor | None
    factors: Tensor
    r: Tensor
    x: Tensor
    l: Tensor


def pullback(system: Solution, cotangents: Optionals, wanted: Sequence[bool]) -> Optionals:
    """From the cotangents of r, x, l and r's squares, those of A and B if `wanted`, b, g and d."""
    A, B, factors, r, x, l = system
    G_r, G_x, G_l, G_squares = cotangents
    if is_first_derivative((factors, *cotangents)) and not is_large(A, B, r, x):
        found = select.run(AUGMENTED_PULLBACK, (factors, r, x, l, *cotangents, *wanted))
        return *(G if wants else None for G, wants in zip(found, wanted, strict=False)), *found[2:]
    G_b = G_g = G_d = None
    if not (G_r is None and G_x is None and G_l is None):
        G_b, G_g, G_d = Resolve.call(A, B, G_r, G_x, G_l, factors)
    if G_squares is not None:  # the cotangent 2 r has the solution (2 r, 0, 2 l)
        twice = 2 * G_squares.real
        G_b, G_d = plus(G_b, r * twice), None if B is None else plus(G_d, l * twice)

    def of_matrix(G: Any, X: Tensor) -> Tensor:
        """`-(G x^H + X G_g^H)`, by rows."""
        left, right = (G, x) if G_g is None else (torch.cat([G, X], -1), torch.cat([x, G_g], -1))
        return matmul(-right.conj(), left.mT).mT

    G_A, G_B = of_matrix(G_b, r) if wanted[0] else None, of_matrix(G_d, l) if wanted[1] else None
    return G_A, G_B, G_b, G_g, G_d


def pushforward(system: Solution, tangents: Optionals) -> Tensors:
    """From those of A, B, b, g and d, the tangents of r, x, l and the squares of r."""
    A, B, factors, r, x, l = system
    return _Pushforward.call(A, r, x, l, B, *tangents, factors)


class _Pushforward(Fused):
    kernel = Kernel(
        "augmented_pushforward",
        "Tensor A, Tensor r, Tensor x, Tensor l, Tensor? B, Tensor? dA, Tensor? dB, Tensor? db, "
        "Tensor? dg, Tensor? dd, Tensor factors",
        AUGMENTED_PUSHFORWARD.results,
        lambda A, r, x, l, *_: (r.shape[-2:], x.shape[-2:], l.shape[-2:], (1, r.shape[-1])),
        only=AUGMENTED_PUSHFORWARD.only,
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        _, r, x, l, _, *tangents, factors = arguments
        sizes = r.shape[-2], l.shape[-2]
        return select.run(AUGMENTED_PUSHFORWARD, (factors, r, x, l, *tangents, *sizes))

    @staticmethod
    def rule(A: Tensor, r: Tensor, x: Tensor, l: Tensor, *others: Any) -> Tensors:
        B, dA, dB, db, dg, dd, factors = others
        if dA is not None:
            db, dg = plus(db, -matmul(dA, x)), plus(dg, -matmul(dA.mH, r))
        if dB is not None:
            dd, dg = plus(dd, -matmul(dB, x)), plus(dg, -matmul(dB.mH, l))
        terms = [squares_pushforward(X, dX) for X, dX in ((r, db), (l, dd)) if dX is not None]
        dsquares = sum(terms, torch.zeros_like(r[..., :1, :].real))
        return *Resolve.call(A, B, db, dg, dd, factors), cast(dsquares, r.dtype)


def _parts(A: Tensor, B: Any, *sides: Any) -> Shapes:
    s = next(X.shape[-1] for X in sides if X is not None)
    return (A.shape[-2], s), (A.shape[-1], s), NOTHING if B is None else (B.shape[-2], s)


class Resolve(Operator):
    """Solves the system again. A and B are there to receive the derivative."""

    kernel = Kernel(
        "resolve",
        "Tensor A, Tensor? B, Tensor? b, Tensor? g, Tensor? d, Tensor factors",
        "r, x, l",
        _parts,
        only=AUGMENTED_PUSHFORWARD.only,
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, B, b, g, d, factors = arguments
        m, p = A.shape[-2], 0 if B is None else B.shape[-2]
        bound = AUGMENTED_PUSHFORWARD.bind(factors=factors, db=b, dg=g, dd=d, m=m, p=p)
        return select.run(AUGMENTED_PUSHFORWARD, bound)[:3]

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        A, B, *_, factors = arguments
        return Solution(A, B, factors, *outputs)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        system, (G_r, G_x, G_l) = Solution(*saved), cotangents
        if system.B is None and G_r is None and G_x is None:
            return ()
        found = pullback(system, (G_r, G_x, None if system.B is None else G_l, None), needed[:2])
        return [G if need else None for G, need in zip(found, needed, strict=False)]

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        return pushforward(Solution(*saved), tangents[:5])[:3]

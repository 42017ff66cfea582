"""The operators that multiply, by reflectors or by a matrix."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._backends import signatures
from .._rules import reflectors as rules
from .fused import FusedPullback
from .operator import Operator, Optionals, Tensors, or_zeros


class WYFactor(Operator):
    """`packed, tau -> T`."""

    kernel = signatures.WY_FACTOR

    @staticmethod
    def saved(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return *arguments, *outputs

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Sequence[Any], _: Sequence[bool]
    ) -> Optionals:
        packed, tau, T = saved
        G_Y, G_tau = rules.wy_pullback(rules.unpack(packed, tau), T, cotangents[0])
        return rules.pack_cotangent(G_Y, packed), G_tau

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        packed, tau, T = saved
        dY = rules.unpack_tangent(or_zeros(tangents[0], packed), tau)
        return (rules.wy_pushforward(rules.unpack(packed, tau), T, dY, or_zeros(tangents[1], tau)),)


class ReflectPullback(FusedPullback):
    kernel = signatures.REFLECT_PULLBACK
    rule = staticmethod(rules.reflect_pullback)


class Reflect(Operator):
    """`packed, tau, C, adjoint, complete -> Q C` or `Q^H C`, or columns of Q if C is None."""

    kernel = signatures.REFLECT

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        packed, tau, C, adjoint, _ = saved
        if not (needed[0] or needed[1]):
            return None, None, *cls.call(packed, tau, cotangents[0], not adjoint, False)
        found = ReflectPullback.call(packed, tau, C, cotangents[0], adjoint)
        return found[:2] if C is None else found

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        packed, tau, C, adjoint, _ = saved
        ((_, columns),) = cls.kernel.shapes(*saved)
        written_out = or_zeros(tangents[0], packed), or_zeros(tangents[1], tau), tangents[2]
        return (rules.reflect_pushforward(packed, tau, C, adjoint, columns, written_out),)


class Matmul(Operator):
    """`A, B -> A B`."""

    kernel = signatures.MATMUL

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Sequence[Any], needed: Sequence[bool]
    ) -> Optionals:
        (A, B), (G,) = saved, cotangents
        return matmul(G, B.mH) if needed[0] else None, matmul(A.mH, G) if needed[1] else None

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        (A, B), (dA, dB) = saved, tangents
        return (matmul(or_zeros(dA, A), B) + matmul(A, or_zeros(dB, B)),)


def matmul(A: Tensor, B: Tensor) -> Tensor:
    """`A @ B` for equal batch shapes: quick for small matrices, and never lowered by autocast."""
    return Matmul.call(A, B)[0]

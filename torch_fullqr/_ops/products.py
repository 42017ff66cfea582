"""The operators that multiply by reflectors."""

from collections.abc import Sequence
from typing import Any

from .._backends import signatures
from .._backends.availability import reaches_cpu_kernels
from .._rules import reflectors as rules
from .base.arithmetic import on_kernels
from .base.fused import Fused
from .base.operator import Operator, Optionals, Tensors, or_zeros


class WYFactor(Operator):
    """`packed, tau -> T`."""

    kernel = signatures.WY_FACTOR

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return *arguments, *outputs

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Sequence[Any], _: Sequence[bool]
    ) -> Optionals:
        packed, tau, T = saved
        with on_kernels(T):
            G_Y, G_tau = rules.wy_pullback(rules.unpack(packed, tau), T, cotangents[0])
        return rules.pack_cotangent(G_Y, packed), G_tau

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        packed, tau, T = saved
        dY = rules.unpack_tangent(or_zeros(tangents[0], packed), tau)
        dtau = or_zeros(tangents[1], tau)
        with on_kernels(T):
            return (rules.wy_pushforward(rules.unpack(packed, tau), T, dY, dtau),)


class ReflectPushforward(Fused):
    kernel = signatures.REFLECT_PUSHFORWARD
    rule = staticmethod(rules.reflect_pushforward)


class ReflectCurvature(Fused):
    """The Hessian of `<G, X>` by packed, tau and C, times their tangents."""

    kernel = signatures.REFLECT_CURVATURE
    rule = staticmethod(rules.reflect_curvature)


class ReflectPullback(Fused):
    kernel = signatures.REFLECT_PULLBACK
    rule = staticmethod(rules.reflect_pullback)

    @classmethod
    def route(cls, *arguments: Any) -> Tensors:
        if reaches_cpu_kernels(*arguments[:2]):
            return super(Fused, cls).route(*arguments)
        return super().route(*arguments)

    @staticmethod
    def _along(saved: Sequence[Any], changes: Optionals) -> tuple[Any, ...]:
        packed, tau, C = saved[:3]
        return (
            or_zeros(changes[0], packed),
            or_zeros(changes[1], tau),
            C if C is None else changes[2],
        )

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        packed, tau, C, G, adjoint = saved
        if not reaches_cpu_kernels(packed, tau):
            return super().pullback(saved, cotangents, needed)
        along = cls._along(saved, cotangents)
        found: list[Any] = [None] * 4
        if any(needed[:3]):
            found[:3] = ReflectCurvature.call(packed, tau, C, G, *along, adjoint)
        if needed[3]:
            complete = G.shape[-1] != packed.shape[-1]
            found[3:] = ReflectPushforward.call(packed, tau, C, *along, adjoint, complete)
        return [X if need else None for X, need in zip(found, needed, strict=False)]

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        (packed, tau, C, G, adjoint), dG = saved, tangents[3]
        found = ReflectCurvature.call(packed, tau, C, G, *cls._along(saved, tangents), adjoint)
        if dG is None:
            return found
        return [X + Y for X, Y in zip(found, cls.call(packed, tau, C, dG, adjoint), strict=True)]


class Reflect(Operator):
    """`packed, tau, C, adjoint, complete -> Q C` or `Q^H C`, or columns of Q if C is None."""

    kernel = signatures.REFLECT
    repeats = True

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
        packed, tau, C, *options = saved
        written_out = or_zeros(tangents[0], packed), or_zeros(tangents[1], tau), tangents[2]
        return ReflectPushforward.call(packed, tau, C, *written_out, *options)

"""The operators that factor a matrix."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, zeros_like

from .._backends import select, signatures
from .._backends.signatures import Signs
from .._base.tolerances import pivot_tolerance
from .._rules import qr as rules
from .._rules.norms import magnitudes
from .._rules.reflectors import unitarity_curvature
from .._rules.triangular import front, top
from .._rules.weak_pivots import largest_from_here
from .base.arithmetic import matmul, on_kernels
from .base.factor_pullback import FactorPullback, by_pivots
from .base.fused import Fused
from .base.operator import Operator, Optionals, Tensors, or_zeros
from .products import ReflectCurvature, ReflectPullback

_ON_CPU = Signs.MKL if torch.backends.mkl.is_available() else Signs.LAPACK


def torchs_signs(A: Tensor) -> Signs:
    """Those of `torch.linalg.qr` on this matrix's device."""
    return _ON_CPU if A.is_cpu else Signs.LAPACK


class QRPushforward(Fused):
    kernel = signatures.QR_PUSHFORWARD

    @staticmethod
    def rule(Q: Tensor, R: Tensor, LU: Tensor, dA: Tensor, with_LU: bool) -> Tensors:
        dQ, dR, dLU = rules.qr_pushforward(Q, R, LU, dA, pivot_tolerance(R.dtype))
        return dQ, dR, dLU if with_LU else top(front(dLU, 0), 0)


class QRCurvature(Fused):
    kernel = signatures.QR_CURVATURE
    rule = staticmethod(rules.qr_curvature)


class QRPullback(FactorPullback):
    kernel = signatures.QR_PULLBACK
    rule = staticmethod(rules.qr_pullback)
    holder = 1

    @staticmethod
    def incomplete(arguments: Sequence[Any]) -> str:
        Q, _, _, G_Q, *_ = arguments
        return "qr" if G_Q is not None and Q.shape[-2] > Q.shape[-1] else ""

    @staticmethod
    def weights(arguments: Sequence[Any]) -> tuple[Tensor, Tensor]:
        _, R, _, G_Q, G_R, _ = arguments
        sizes = magnitudes(G_Q).amax(-2)
        # A compiled graph passes zeros for an unused Q. So does a loss of `Q R` if R is zero.
        used = sizes.any(-1)
        if G_R is not None:
            used |= ~R.flatten(-2).any(-1) & G_R.flatten(-2).any(-1)
        return sizes, used.unsqueeze(-1)

    @staticmethod
    def tangents(factors: Sequence[Tensor], dA: Tensor) -> Tensors:
        return QRPushforward.call(*factors, dA, False)[:2]

    @classmethod
    def curvature(cls, saved: Sequence[Any], dA: Tensor | None, tangents: Any) -> Tensors:
        if dA is None:
            (Q, R), (dQ, dR), k = saved[:2], tangents, min(saved[1].shape[-2:])
            dA = matmul(front(dQ, k), top(R, k)) + matmul(front(Q, k), top(dR, k))
        return QRCurvature.call(*saved[:-1], dA)


class QR(Operator):
    """`A, mode -> Q, R, LU`. LU is an output so that the backward pass is differentiable in it."""

    kernel = replace(signatures.QR, arguments="Tensor A, str mode")
    repeats = True

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(signatures.QR, (*arguments, Signs.SMOOTH))

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return arguments[:1] if arguments[1] == "r" else outputs

    @classmethod
    def _factors(cls, saved: Sequence[Any]) -> Sequence[Any]:
        """Mode "r" forms Q only when a derivative is asked for."""
        return cls.call(saved[0], "reduced") if len(saved) == 1 else saved

    @classmethod
    def pullback(cls, saved: Sequence[Any], cotangents: Optionals, _: Sequence[bool]) -> Optionals:
        Q, R, LU = cls._factors(saved)
        G_Q, G_R, G_LU = cotangents
        if len(saved) == 1:
            G_Q = None
        elif G_LU is not None and LU.shape[-1]:
            with on_kernels(LU):
                G_Q = or_zeros(G_Q, Q) + rules.lu_output_pullback(LU, G_LU, Q.shape[-1])
        return QRPullback.call(Q, R, LU, G_Q, G_R, pivot_tolerance(R.dtype))

    @classmethod
    def pushforward(
        cls, saved: Sequence[Any], tangents: Sequence[Any], with_LU: bool = True
    ) -> Optionals:
        Q, R, LU = cls._factors(saved)
        routes = QRPushforward.call, QRPushforward.by_rule
        m, caller = Q.shape[-2], "qr" if len(saved) > 1 and Q.shape[-2] > Q.shape[-1] else ""
        dQ, dR, dLU = by_pivots(R, *routes, Q, R, LU, tangents[0], with_LU, m=m, caller=caller)
        # Only a backward pass reads LU.
        dLU = dLU if with_LU else torch.full_like(LU, torch.nan)
        return zeros_like(LU) if len(saved) == 1 else dQ, dR, dLU

    @classmethod
    def last_pushforward(cls, saved: Sequence[Any], tangents: Optionals, pulled: bool) -> Optionals:
        return cls.pushforward(saved, tangents, with_LU=pulled)


class LinalgQR(QR):
    """The same with torch's signs. The rules hold them fixed, and need only those that LU shows."""

    kernel = replace(QR.kernel, name="linalg_qr")

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(signatures.QR, (*arguments, torchs_signs(arguments[0])))


class GeqrfPushforward(Fused):
    kernel = signatures.GEQRF_PUSHFORWARD

    @staticmethod
    def rule(packed: Tensor, tau: Tensor, dA: Tensor) -> Tensors:
        return rules.geqrf_pushforward(packed, tau, dA, pivot_tolerance(tau.dtype))


class GeqrfPullback(FactorPullback):
    kernel = signatures.GEQRF_PULLBACK
    rule = staticmethod(rules.geqrf_pullback)
    holder = 0

    @staticmethod
    def weights(arguments: Sequence[Any]) -> tuple[Tensor, Tensor]:
        packed, tau, G_packed, G_tau, _ = arguments
        k, of_G = tau.shape[-2], magnitudes(G_packed)
        sizes = front(of_G.tril(-1), k).amax(-2).maximum(magnitudes(G_tau).squeeze(-1))
        # A loss of R alone lacks nothing where R and its cotangent are zero from that row down.
        rows = top((magnitudes(packed) + of_G).triu(), k).amax(-1)
        needed = sizes.any(-1, keepdim=True) | (largest_from_here(rows, -1) > 0)
        return largest_from_here(sizes, -1), needed

    @staticmethod
    def tangents(factors: Sequence[Tensor], dA: Tensor) -> Tensors:
        return GeqrfPushforward.call(*factors, dA)

    @classmethod
    def curvature(cls, saved: Sequence[Any], dA: Tensor | None, tangents: Any) -> Tensors:
        """That of the constraints: `Q R = A`, whose multiplier is `G_A`, and unitarity."""
        packed, tau, _, G_tau, _ = saved
        dpacked, dtau = tangents or GeqrfPushforward.call(packed, tau, dA)
        product = packed, tau, packed.triu(), *cls.call(*saved)
        H_Y, H_tau, H_R = ReflectCurvature.call(*product, dpacked, dtau, dpacked.triu(), False)
        G_tau = G_tau - ReflectPullback.call(*product, False)[1]
        of_Y, of_tau = unitarity_curvature(packed, tau, G_tau, dpacked, dtau)
        return -(H_Y + H_R.triu() + of_Y), -(H_tau + of_tau)


class Geqrf(Operator):
    """`A -> packed, tau`."""

    kernel = signatures.GEQRF
    repeats = True

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return outputs

    @classmethod
    def pullback(cls, saved: Sequence[Any], cotangents: Optionals, _: Sequence[bool]) -> Optionals:
        tolerance = pivot_tolerance(saved[0].dtype)
        return GeqrfPullback.call(*saved, *map(or_zeros, cotangents, saved), tolerance)

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Sequence[Any]) -> Optionals:
        packed, tau = saved
        routes = GeqrfPushforward.call, GeqrfPushforward.by_rule
        return by_pivots(
            packed, *routes, packed, tau, tangents[0], m=packed.shape[-2], caller="geqrf"
        )

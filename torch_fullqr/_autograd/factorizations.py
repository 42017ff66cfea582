"""The operators that factor a matrix."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, zeros_like

from .._backends import signatures
from .._rules import qr as rules
from .._rules.weak_pivots import find_weak_pivots
from .._tolerances import pivot_tolerance
from .fused import FusedPullback
from .operator import Operator, Optionals, Tensors, or_zeros


def _warn_at_dropped_pivot(caller: str, R: Tensor, m: int, tolerance: float, advice: str) -> None:
    """For cotangents that lack a part of the gradient there. A last row has nothing to lack."""
    dropped = find_weak_pivots(R, m, tolerance).dropped[..., : m - 1].nonzero()
    if len(dropped):
        *matrix, column = dropped[0].tolist()
        where = f" of matrix {tuple(matrix)}" if matrix else ""
        warnings.warn(
            f"{caller}: column {column}{where} depends on the earlier ones, so the gradient misses "
            f"the changes of A that raise its rank. {advice}",
            RuntimeWarning,
            stacklevel=2,
        )


class QRPullback(FusedPullback):
    kernel = signatures.QR_PULLBACK
    rule = staticmethod(rules.qr_pullback)

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        Q, R, _, G_Q, _, tolerance = arguments
        if torch.is_anomaly_enabled() and G_Q is not None and Q.shape[-2] > Q.shape[-1]:
            _warn_at_dropped_pivot("qr", R, Q.shape[-2], tolerance, 'Use mode "complete".')
        return super().compute(arguments)


class QR(Operator):
    """`A, mode -> Q, R, LU`. LU is an output so that the backward pass is differentiable in it."""

    kernel = signatures.QR

    @staticmethod
    def saved(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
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
            G_Q = or_zeros(G_Q, Q) + rules.lu_output_pullback(LU, G_LU, Q.shape[-1])
        return QRPullback.call(Q, R, LU, G_Q, G_R, pivot_tolerance(R.dtype))

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Sequence[Any]) -> Optionals:
        Q, R, LU = cls._factors(saved)
        dQ, dR, dLU = rules.qr_pushforward(Q, R, LU, tangents[0], pivot_tolerance(R.dtype))
        return zeros_like(LU) if len(saved) == 1 else dQ, dR, dLU


class GeqrfPullback(FusedPullback):
    kernel = signatures.GEQRF_PULLBACK
    rule = staticmethod(rules.geqrf_pullback)

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        if torch.is_anomaly_enabled():
            packed, *_, tolerance = arguments
            advice = 'Use `qr`, in mode "complete" if the loss depends on Q.'
            _warn_at_dropped_pivot("geqrf", packed.triu(), packed.shape[-2], tolerance, advice)
        return super().compute(arguments)


class Geqrf(Operator):
    """`A -> packed, tau`."""

    kernel = signatures.GEQRF

    @staticmethod
    def saved(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return outputs

    @classmethod
    def pullback(cls, saved: Sequence[Any], cotangents: Optionals, _: Sequence[bool]) -> Optionals:
        tolerance = pivot_tolerance(saved[0].dtype)
        return GeqrfPullback.call(*saved, *map(or_zeros, cotangents, saved), tolerance)

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Sequence[Any]) -> Optionals:
        packed, tau = saved
        return rules.geqrf_pushforward(packed, tau, tangents[0], pivot_tolerance(tau.dtype))

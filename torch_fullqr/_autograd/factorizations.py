"""The operators that factor a matrix."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, zeros_like

from .._backends import signatures
from .._base.tolerances import pivot_tolerance
from .._base.torch_private import is_plain
from .._rules import qr as rules
from .._rules.weak_pivots import WeakPivots, find_weak_pivots
from .fused import FusedPullback
from .operator import Operator, Optionals, Tensors, or_zeros


def _warn_at(columns: Tensor, kernel: signatures.Kernel, consequence: str) -> None:
    """Name the first column that the mask marks, if any."""
    if len(found := columns.nonzero()):
        *matrix, column = found[0].tolist()
        where = f" of matrix {tuple(matrix)}" if matrix else ""
        caller = kernel.name.removesuffix("_pullback")
        message = f"{caller}: column {column}{where} depends on the earlier ones, so {consequence}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class _FactorPullback(FusedPullback):
    """Under anomaly detection, warns of the derivatives that cannot be had at deficient rank."""

    @staticmethod
    def triangle(arguments: Sequence[Any]) -> Tensor:
        """R, with any number of rows of zeros."""
        raise NotImplementedError

    @staticmethod
    def is_incomplete(arguments: Sequence[Any]) -> bool:
        """Whether the cotangents lack a part of the gradient at a dropped pivot."""
        return True

    @classmethod
    def _weak_pivots(cls, arguments: Sequence[Any]) -> WeakPivots | None:
        return find_weak_pivots(cls.triangle(arguments), arguments[0].shape[-2], arguments[-1])

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        wanted = torch.is_anomaly_enabled() and cls.is_incomplete(arguments)
        if wanted and (pivots := cls._weak_pivots(arguments)):
            _warn_at(
                pivots.dropped[..., : arguments[0].shape[-2] - 1],  # a last row has nothing to lack
                cls.kernel,
                "the gradient misses the changes of A that raise its rank. Use `qr` in mode "
                '"complete".',
            )
        return super().compute(arguments)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        if torch.is_anomaly_enabled() and is_plain(saved) and (pivots := cls._weak_pivots(saved)):
            _warn_at(pivots.dependent, cls.kernel, "second derivatives are not reliable.")
        return super().pullback(saved, cotangents, needed)


class QRPullback(_FactorPullback):
    kernel = signatures.QR_PULLBACK
    rule = staticmethod(rules.qr_pullback)

    @staticmethod
    def triangle(arguments: Sequence[Any]) -> Tensor:
        return arguments[1]

    @staticmethod
    def is_incomplete(arguments: Sequence[Any]) -> bool:
        Q, _, _, G_Q, *_ = arguments
        return G_Q is not None and Q.shape[-2] > Q.shape[-1]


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


class GeqrfPullback(_FactorPullback):
    kernel = signatures.GEQRF_PULLBACK
    rule = staticmethod(rules.geqrf_pullback)

    @staticmethod
    def triangle(arguments: Sequence[Any]) -> Tensor:
        return arguments[0].triu()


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

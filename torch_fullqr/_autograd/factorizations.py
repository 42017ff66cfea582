"""The operators that factor a matrix."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, zeros_like

from .._backends import signatures
from .._base.tolerances import pivot_tolerance
from .._base.torch_private import encloses_autograd, forward_mode_active, is_plain
from .._rules import qr as rules
from .._rules.triangular import front, top
from .._rules.weak_pivots import WeakPivots, find_weak_pivots
from .arithmetic import matmul
from .fused import Fused
from .operator import Operator, Optionals, Tensors, or_zeros
from .pivot_routes import by_pivots


def _warn_at(columns: Tensor, kernel: signatures.Kernel, consequence: str) -> None:
    """Name the first column that the mask marks, if any."""
    if len(found := columns.nonzero()):
        *matrix, column = found[0].tolist()
        where = f" of matrix {tuple(matrix)}" if matrix else ""
        caller = kernel.name.removesuffix("_pullback")
        message = f"{caller}: column {column}{where} depends on the earlier ones, so {consequence}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class _FactorPullback(Fused):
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


class QRPushforward(Fused):
    kernel = signatures.QR_PUSHFORWARD

    @staticmethod
    def rule(Q: Tensor, R: Tensor, LU: Tensor, dA: Tensor, with_LU: bool) -> Tensors:
        dQ, dR, dLU = rules.qr_pushforward(Q, R, LU, dA, pivot_tolerance(R.dtype))
        return dQ, dR, dLU if with_LU else top(front(dLU, 0), 0)


class QRCurvature(Fused):
    kernel = signatures.QR_CURVATURE
    rule = staticmethod(rules.qr_curvature)


class QRPullback(_FactorPullback):
    """Its own derivatives take Q, R and LU for the factors of one matrix, which they are."""

    kernel = signatures.QR_PULLBACK
    rule = staticmethod(rules.qr_pullback)

    @staticmethod
    def triangle(arguments: Sequence[Any]) -> Tensor:
        return arguments[1]

    @staticmethod
    def is_incomplete(arguments: Sequence[Any]) -> bool:
        Q, _, _, G_Q, *_ = arguments
        return G_Q is not None and Q.shape[-2] > Q.shape[-1]

    @classmethod
    def route(cls, *arguments: Any) -> Any:
        if not forward_mode_active():
            return super().route(*arguments)
        return by_pivots(arguments[1], super(Fused, cls).route, cls.by_rule, *arguments)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        def kernels(dA: Tensor, *arguments: Any) -> Optionals:
            Q, R, LU, G_Q, G_R, _ = arguments
            H_Q = H_R = dQ = dR = None
            if any(needed[:3]):
                H_Q, H_R = QRCurvature.call(Q, R, LU, G_Q, G_R, dA)
            if any(needed[3:]):
                dQ, dR, _ = QRPushforward.call(Q, R, LU, dA, False)
            return H_Q, H_R, None, dQ if needed[3] else None, dR if needed[4] else None, None

        def rule(dA: Tensor, *arguments: Any) -> Optionals:
            return super(QRPullback, cls).pullback(arguments, (dA,), needed)

        return by_pivots(saved[1], kernels, rule, *cotangents, *saved)

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        """The Hessian is symmetric, so this is the pullback of what `pullback` gives."""
        (Q, R, LU, G_Q, G_R, tolerance), (dQ, dR, _, dG_Q, dG_R, _) = saved, tangents
        if dQ is not None or dR is not None:
            k = min(R.shape[-2:])
            dA = matmul(front(or_zeros(dQ, Q), k), top(R, k))
            dA = dA + matmul(front(Q, k), top(or_zeros(dR, R), k))
            H_Q, H_R = QRCurvature.call(Q, R, LU, G_Q, G_R, dA)
            dG_Q, dG_R = H_Q if dG_Q is None else H_Q + dG_Q, H_R if dG_R is None else H_R + dG_R
        return cls.call(Q, R, LU, dG_Q, dG_R, tolerance)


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
    def pushforward(
        cls, saved: Sequence[Any], tangents: Sequence[Any], with_LU: bool = True
    ) -> Optionals:
        Q, R, LU = cls._factors(saved)
        routes = QRPushforward.call, QRPushforward.by_rule
        dQ, dR, dLU = by_pivots(R, *routes, Q, R, LU, tangents[0], with_LU)
        # Only a backward pass reads LU.
        dLU = dLU if with_LU else torch.full_like(LU, torch.nan)
        return zeros_like(LU) if len(saved) == 1 else dQ, dR, dLU

    @classmethod
    def last_pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        return cls.pushforward(saved, tangents, with_LU=encloses_autograd())


class GeqrfPullback(_FactorPullback):
    kernel = signatures.GEQRF_PULLBACK
    rule = staticmethod(rules.geqrf_pullback)

    @staticmethod
    def triangle(arguments: Sequence[Any]) -> Tensor:
        return arguments[0].triu()


class GeqrfPushforward(Fused):
    kernel = signatures.GEQRF_PUSHFORWARD

    @staticmethod
    def rule(packed: Tensor, tau: Tensor, dA: Tensor) -> Tensors:
        return rules.geqrf_pushforward(packed, tau, dA, pivot_tolerance(tau.dtype))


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
        routes = GeqrfPushforward.call, GeqrfPushforward.by_rule
        return by_pivots(packed, *routes, packed, tau, tangents[0])

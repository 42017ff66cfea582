"""What the backward passes of `qr` and `geqrf` share: their own derivatives, and their warnings."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._backends import signatures
from .._base.torch_private import forward_mode_active, is_plain
from .._rules.weak_pivots import WeakPivots, find_weak_pivots
from .fused import Fused
from .operator import Optionals, Tensors, or_zeros
from .pivot_routes import by_pivots


def _warn_at(columns: Tensor, kernel: signatures.Kernel, consequence: str) -> None:
    """Name the first column that the mask marks, if any."""
    if len(found := columns.nonzero()):
        *matrix, column = found[0].tolist()
        where = f" of matrix {tuple(matrix)}" if matrix else ""
        caller = kernel.name.removesuffix("_pullback")
        message = f"{caller}: column {column}{where} depends on the earlier ones, so {consequence}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class FactorPullback(Fused):
    """`factors, two cotangents, tolerance -> G_A`, where the factors are those of one matrix.

    Under anomaly detection it warns of the derivatives that cannot be had at deficient rank.
    """

    holder: ClassVar[int]  # the argument that has R on and above its diagonal

    @staticmethod
    def is_incomplete(arguments: Sequence[Any]) -> bool:
        """Whether the cotangents lack a part of the gradient at a dropped pivot."""
        return True

    @staticmethod
    def tangents(factors: Sequence[Tensor], dA: Tensor) -> Tensors:
        """Of the two factors that have cotangents."""
        raise NotImplementedError

    @classmethod
    def curvature(cls, saved: Sequence[Any], dA: Tensor | None, tangents: Any) -> Tensors:
        """Cotangents of those two whose pullback is the Hessian times `dA`.

        Either `dA` or the `tangents` that it gives may be None.
        """
        raise NotImplementedError

    @classmethod
    def _weak_pivots(cls, arguments: Sequence[Any]) -> WeakPivots | None:
        return find_weak_pivots(arguments[cls.holder].triu(), arguments[0].shape[-2], arguments[-1])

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
    def route(cls, *arguments: Any) -> Any:
        if not forward_mode_active():
            return super().route(*arguments)
        return by_pivots(arguments[cls.holder], super(Fused, cls).route, cls.by_rule, *arguments)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        if torch.is_anomaly_enabled() and is_plain(saved) and (pivots := cls._weak_pivots(saved)):
            _warn_at(pivots.dependent, cls.kernel, "second derivatives are not reliable.")

        def kernels(dA: Tensor, *arguments: Any) -> Optionals:
            found: list[Tensor | None] = [None] * len(arguments)
            tangents = cls.tangents(arguments[:-3], dA) if any(needed[-3:]) else None
            if tangents:
                found[-3:-1] = [
                    X if need else None for X, need in zip(tangents, needed[-3:-1], strict=True)
                ]
            if any(needed[:-3]):
                found[:2] = cls.curvature(arguments, dA, tangents)
            return found

        def rule(dA: Tensor, *arguments: Any) -> Optionals:
            return super(FactorPullback, cls).pullback(arguments, (dA,), needed)

        return by_pivots(saved[cls.holder], kernels, rule, *cotangents, *saved)

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        """The Hessian is symmetric, so this is the pullback of what `pullback` gives."""
        changes = tangents[-3:-1]
        if tangents[0] is not None or tangents[1] is not None:
            H = cls.curvature(saved, None, tuple(map(or_zeros, tangents[:2], saved)))
            changes = [X if dG is None else X + dG for X, dG in zip(H, changes, strict=True)]
        else:
            changes = list(map(or_zeros, changes, saved))
        return cls.call(*saved[:-3], *changes, saved[-1])

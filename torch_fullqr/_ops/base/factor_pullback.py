"""What the derivatives of `qr` and `geqrf` share: their own derivatives, and their warnings."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._backends import select
from ..._backends.availability import reaches_cpu_kernels
from ..._backends.kernel import Kernel
from ..._backends.signatures import WEAK_PIVOTS
from ..._base.tolerances import pivot_tolerance
from ..._base.torch_private import beneath, forward_mode_active, is_plain
from ..._base.warning import warn
from ..._rules.norms import magnitudes
from ..._rules.weak_pivots import faint_pivots, find_weak_pivots
from .fused import Function, Fused, by_kind
from .operator import Constant, Optionals, Tensors, or_zeros

Judge = Callable[[Tensor, Tensor], Tensor]  # dropped, faint -> the pivots whose share is lost
# Rounding errors of this share of a gradient's largest entry are cause to warn.
_FAR_OFF = 0.01


def _warn_at(columns: Tensor, caller: str, consequence: str) -> None:
    """Name the first column that the mask marks, if any."""
    if len(found := columns.nonzero()):
        *matrix, column = found[0].tolist()
        where = f" of matrix {tuple(matrix)}" if matrix else ""
        warn(f"{caller}: column {column}{where} depends on the earlier ones, so {consequence}")


def _warn_of_lost(R: Tensor, m: int, caller: str, lost: Judge | None = None) -> None:
    """For a tall reduced Q or a packed form, whose derivatives may lack a pivot's share.

    Without a judge, that is each dependent one that is dropped or faint.
    """
    R = R.triu()
    if pivots := find_weak_pivots(R, m, pivot_tolerance(R.dtype)):
        dropped, faint = pivots.dropped, faint_pivots(R, pivots)
        columns = lost(dropped, faint) if lost else dropped | (faint & pivots.dependent)
        _warn_at(
            columns[..., : m - 1],  # a last row has nothing to lack
            caller,
            "the derivative misses the changes of A that raise its rank, and may be far off. Use "
            '`qr` in mode "complete", or add noise of about sqrt(eps) times its size to A.',
        )


class _Strong(Constant):
    """Whether R has no weak pivot. If `caller` is named, a lost one is cause to warn."""

    kernel = Kernel(
        "strong_pivots",
        "Tensor R, int m, str caller",
        "bool strong",
        lambda *_: ((1, 1),),
        only=WEAK_PIVOTS.only,
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        R, m, caller = arguments
        (weak,) = (
            select.run(WEAK_PIVOTS, (R,))
            if reaches_cpu_kernels(R)
            else (R.new_ones(R[..., :1, :1].shape, dtype=torch.bool),)
        )
        if caller and weak.any():
            _warn_of_lost(R, m, caller)
        return (~weak,)


def by_pivots(
    R: Tensor, kernels: Function, rule: Function, *arguments: Any, m: int = 0, caller: str = ""
) -> Optionals:
    """What `kernels` gives for the matrices without a weak pivot, and `rule` for the others.

    If dropping one leaves the derivative incomplete, name the `caller` and the matrices' m rows.
    """
    if beneath(R) is None or not R.numel():
        return rule(*arguments)
    return by_kind(_Strong.call(R, m, caller)[0], kernels, rule, *arguments)


class FactorPullback(Fused):
    """`factors, two cotangents, tolerance -> G_A`, where the factors are those of one matrix.

    It warns of a gradient that cannot be had at deficient rank, and under anomaly detection of
    second derivatives there.
    """

    holder: ClassVar[int]  # the argument that has R on and above its diagonal

    @staticmethod
    def incomplete(arguments: Sequence[Any]) -> str:
        """The caller's name, if the cotangents lack a part of the gradient at a dropped pivot."""
        return "geqrf"

    @staticmethod
    def weights(arguments: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """For each pivot: the size of what it divides, and whether the loss needs its share."""
        raise NotImplementedError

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
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        G_A, *alarm = super().compute(arguments)
        if alarm and (caller := cls.incomplete(arguments)):
            R = arguments[cls.holder]

            def lost(dropped: Tensor, faint: Tensor) -> Tensor:
                # A faint pivot does no harm if the gradient is truly as large as its reciprocal.
                sizes, needed = cls.weights(arguments)
                errors = torch.finfo(R.dtype).eps * sizes / R.diagonal(dim1=-2, dim2=-1).abs()
                far_off = errors > _FAR_OFF * magnitudes(G_A).amax((-2, -1)).unsqueeze(-1)
                return torch.where(dropped, needed, faint & far_off)

            _warn_of_lost(R, arguments[0].shape[-2], caller, lost)
        return (G_A,)

    @classmethod
    def route(cls, *arguments: Any) -> Any:
        if not forward_mode_active():
            return super().route(*arguments)
        routes, m = (super(Fused, cls).route, cls.by_rule), arguments[0].shape[-2]
        caller = cls.incomplete(arguments)
        return by_pivots(arguments[cls.holder], *routes, *arguments, m=m, caller=caller)

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        if torch.is_anomaly_enabled() and is_plain(saved):
            R, caller = saved[cls.holder].triu(), cls.kernel.name.removesuffix("_pullback")
            if pivots := find_weak_pivots(R, saved[0].shape[-2], saved[-1]):
                _warn_at(pivots.dependent, caller, "second derivatives are not reliable.")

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

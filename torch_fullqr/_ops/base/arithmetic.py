"""Products and triangular solves as operators, and a way to run the rules on them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._backends import signatures
from ..._backends.availability import reaches_cpu_kernels
from ..._base import tuning
from ..._base.arguments import broadcast
from ..._base.precision import is_lowered
from ..._base.torch_private import is_recorded
from .operator import Operator, Optionals, Tensors, or_zeros

_SINGLE = (torch.float32, torch.complex64)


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
    """`A @ B` for equal batch shapes: quick for small matrices, and always in full precision."""
    return Matmul.call(A, B)[0]


def _triangle(U: Tensor, lower: bool, unit: bool) -> Tensor:
    """The part that a solve reads."""
    return U.tril(-unit) if lower else U.triu(int(unit))


class Substitute(Operator):
    """`B, U, lower, unit -> B U^-1`."""

    kernel = signatures.SUBSTITUTE

    @classmethod
    def saved(cls, arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        return *outputs, *arguments[1:]

    @classmethod
    def pullback(
        cls, saved: Sequence[Any], cotangents: Sequence[Any], needed: Sequence[bool]
    ) -> Optionals:
        X, U, lower, unit = saved
        (G_B,) = cls.call(cotangents[0], U.mH, not lower, unit)
        return G_B, -_triangle(matmul(X.mH, G_B), lower, unit) if needed[1] else None

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        (X, U, lower, unit), (dB, dU, *_) = saved, tangents
        if dU is not None:
            dB = or_zeros(dB, X) - matmul(X, _triangle(dU, lower, unit))
        return cls.call(dB, U, lower, unit)


def times(A: Tensor, B: Tensor) -> Tensor:
    """`matmul` for batch shapes that broadcast."""
    return matmul(*broadcast("matmul", A=A, B=B))


def _solve_triangular(
    U: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    B, U = broadcast("solve_triangular", B=B, U=U)
    if left:
        return Substitute.call(B.mT, U.mT, upper, unitriangular)[0].mT
    return Substitute.call(B, U, not upper, unitriangular)[0]


_OURS: dict[Any, Callable[..., Tensor]] = {
    Tensor.matmul: times,
    Tensor.__matmul__: times,
    torch.linalg.solve_triangular: _solve_triangular,
}


class _OnKernels(TorchFunctionMode):
    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _OURS.get(func, func)(*args, **kwargs or {})


def on_kernels(like: Tensor) -> AbstractContextManager[Any]:
    """Runs a rule's products and solves on our kernels, where they suit this batch better.

    Also where torch's could be lowered to TF32 later: in their own derivatives, or in a graph.
    """
    exposed = like.dtype in _SINGLE and (is_lowered() or is_recorded())
    many = reaches_cpu_kernels(like) and like.shape[:-2].numel() >= tuning.MANY_MATRICES
    return _OnKernels() if exposed or many else nullcontext()

"""Q as a product of reflectors: the factored forms, and products that never form Q."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import tuning
from .._base.arguments import broadcast, cast, check_flags, describe, matrix, promote
from .._ops.base.arithmetic import matmul
from .._ops.base.repeat import repeated
from .._ops.factorizations import Geqrf
from .._ops.products import Reflect, WYFactor
from .._rules.reflectors import unpack


class GeqrfResult(NamedTuple):
    a: Tensor
    tau: Tensor


class CompactWYResult(NamedTuple):
    Y: Tensor
    T: Tensor
    R: Tensor


@repeated(1)
def geqrf(A: Tensor) -> GeqrfResult:
    """QR in LAPACK's packed form, differentiable in O(mn) memory.

    `Q = H_1 ... H_k` with `H_j = I - tau_j v_j v_j^H`. Where a column is already zero below the
    diagonal, tau is 2, the limit from nearby matrices, and not LAPACK's 0.

    Args:
        A: `(..., m, n)`. Below, `k = min(m, n)`.

    Returns:
        The named tuple `(a, tau)`. `a`, `(..., m, n)`, has R on and above its diagonal and the
        `v_j`, without their leading ones, below it. `tau` is `(..., k)`.
    """
    A, dtype = matrix("geqrf", A)
    packed, tau = Geqrf.call(A)
    return GeqrfResult(cast(packed, dtype), cast(tau.squeeze(-1), dtype))


def compact_wy(A: Tensor) -> CompactWYResult:
    """QR in compact WY form, `Q = I - Y T Y^H`, differentiable in O(mn) memory.

    Args:
        A: `(..., m, n)`. Below, `k = min(m, n)`.

    Returns:
        The named tuple `(Y, T, R)`: Y `(..., m, k)` is unit lower triangular, and T `(..., k, k)`
        and R `(..., k, n)` are upper triangular.
    """
    A, dtype = matrix("compact_wy", A)
    packed, tau = Geqrf.call(A)
    (T,) = WYFactor.call(packed, tau)
    Y, R = unpack(packed, tau), packed[..., : tau.shape[-2], :].triu()
    return CompactWYResult(cast(Y, dtype), cast(T, dtype), cast(R, dtype))


def _check_reflectors(caller: str, a: Tensor, tau: Tensor) -> None:
    if tau.shape[-1] > min(a.shape[-2:]):
        raise ValueError(
            f"{caller}: `tau` has {tau.shape[-1]} entries, but `a` holds at most "
            f"{min(a.shape[-2:])} reflectors; got {describe(a=a, tau=tau)}."
        )


def _check_side(caller: str, name: str, reflectors: Tensor, C: Tensor, left: bool) -> None:
    size, side = (C.shape[-2], "rows") if left else (C.shape[-1], "columns")
    if size != reflectors.shape[-2]:
        raise ValueError(
            f"{caller}: with left={left}, `C` must have as many {side} as `{name}` has rows; "
            f"got {describe(**{name: reflectors, 'C': C})}."
        )


@repeated(2)
def householder_product(a: Tensor, tau: Tensor, *, complete: bool = False) -> Tensor:
    """The leading columns of `Q = H_1 ... H_k`, where `H_j = I - tau_j v_j v_j^H`.

    Differentiable in both arguments for any `tau`, zero and non-unitary values included.

    Args:
        a: `(..., m, n)`, with the `v_j` below its diagonal, as `geqrf` returns it.
        tau: `(..., k)`, with `k <= min(m, n)`.
        complete: Return all m columns.

    Returns:
        `(..., m, min(m, n))`, or `(..., m, m)` if complete.
    """
    check_flags("householder_product", complete=complete)
    (a, tau), dtype = promote("householder_product", ("tau",), a=a, tau=tau)
    _check_reflectors("householder_product", a, tau)
    a, tau = broadcast("householder_product", a=a, tau=tau.unsqueeze(-1))
    (Q,) = Reflect.call(a, tau, None, False, complete or a.shape[-1] > a.shape[-2])
    return cast(Q, dtype)


def reflect(packed: Tensor, tau: Tensor, C: Tensor, adjoint: bool) -> Tensor:
    """`Q C` or `Q^H C` for validated arguments with one batch shape, a block at a time."""
    k = tau.shape[-2]
    if k <= 2 * tuning.SMALLEST_REFLECTOR_BLOCK or k <= 2 * C.shape[-1]:
        return Reflect.call(packed, tau, C, adjoint, False)[0]
    width = max(
        tuning.SMALLEST_REFLECTOR_BLOCK,
        C.shape[-1],
        0 if C.is_cpu else -(-k // tuning.MOST_REFLECTOR_BLOCKS),
    )
    panels, taus = packed[..., :k].split(width, -1), tau.split(width, -2)
    for j in range(len(taus)) if adjoint else reversed(range(len(taus))):
        above, below = C.split([j * width, C.shape[-2] - j * width], -2)
        (below,) = Reflect.call(panels[j][..., j * width :, :], taus[j], below, adjoint, False)
        C = torch.cat([above, below], -2)
    return C


@repeated(3)
def ormqr(a: Tensor, tau: Tensor, C: Tensor, left: bool = True, transpose: bool = False) -> Tensor:
    """Multiply C by the m x m matrix `Q = H_1 ... H_k`, without forming it.

    Differentiable in every argument for any `tau`. Batch shapes broadcast.

    Args:
        a: `(..., m, n)`, as for `householder_product`.
        tau: `(..., k)`.
        C: `(..., m, s)` if `left`, else `(..., s, m)`.
        left: Put Q on the left of C.
        transpose: Use the conjugate transpose of Q.

    Returns:
        The product, with the last two sizes of C.
    """
    check_flags("ormqr", left=left, transpose=transpose)
    (a, tau, C), dtype = promote("ormqr", ("tau",), a=a, tau=tau, C=C)
    _check_reflectors("ormqr", a, tau)
    _check_side("ormqr", "a", a, C, left)
    a, tau, C = broadcast("ormqr", a=a, tau=tau.unsqueeze(-1), C=C)
    if left:
        return cast(reflect(a, tau, C, transpose), dtype)
    return cast(reflect(a, tau, C.mH, not transpose).mH.resolve_conj(), dtype)


def apply_wy(Y: Tensor, T: Tensor, C: Tensor, left: bool = True, transpose: bool = False) -> Tensor:
    """Multiply C by `Q = I - Y T Y^H`, without forming it.

    Every entry of Y and T is used, so they need not be triangular. Batch shapes broadcast.

    Args:
        Y: `(..., m, k)`.
        T: `(..., k, k)`.
        C: `(..., m, s)` if `left`, else `(..., s, m)`.
        left: Put Q on the left of C.
        transpose: Use the conjugate transpose of Q.

    Returns:
        The product, with the last two sizes of C.
    """
    check_flags("apply_wy", left=left, transpose=transpose)
    (Y, T, C), dtype = promote("apply_wy", Y=Y, T=T, C=C)
    if T.shape[-2] != Y.shape[-1] or T.shape[-1] != Y.shape[-1]:
        raise ValueError(
            f"apply_wy: `T` must be square, with a row for each column of `Y`; "
            f"got {describe(Y=Y, T=T)}."
        )
    _check_side("apply_wy", "Y", Y, C, left)
    Y, T, C = broadcast("apply_wy", Y=Y, T=T.mH if transpose else T, C=C)
    if left:
        return cast(C - matmul(Y, matmul(T, matmul(Y.mH, C))), dtype)
    return cast(C - matmul(matmul(matmul(C, Y), T), Y.mH), dtype)

"""The kernels that every device needs, in torch operations. They are the reference in tests."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._rules import least_squares, reflectors
from .._rules import qr as qr_rules
from .._rules.triangular import pad
from .decomposition import decompose
from .householder import lapack_geqrf, looped_geqrf
from .pivoting import pivots
from .signatures import Signs
from .steps import Steps

Implementation = Callable[..., tuple[Tensor, ...]]


def _qr(geqrf: Implementation, A: Tensor, mode: str, signs: Signs) -> tuple[Tensor, Tensor, Tensor]:
    packed, tau = geqrf(A + 0 if signs is Signs.MKL else A)  # the sum turns -0 into 0
    m, k = A.shape[-2], tau.shape[-2]
    R, nothing = packed[..., :k, :].triu(), A[..., :0, :0]
    skipped = None
    if signs is not Signs.SMOOTH:
        # To undo one of these reflectors only negates a column of Q and a row of R.
        skipped = (tau.mT == 2) & ~packed[..., :k].tril(-1).any(-2, keepdim=True)
        R = torch.where(skipped.mT, 0 - R, R)
    if mode == "r":
        return nothing, R, nothing

    def oriented(X: Tensor) -> Tensor:
        if skipped is not None:
            X[..., :k].mul_(torch.where(skipped, -1, 1))
        return X

    Y = reflectors.unpack(packed, tau)
    T = reflectors.wy_factor(Y, tau)
    if mode == "reduced" or m == k:
        return oriented(q_columns(Y, T, k)), R, nothing
    Y1 = Y[..., :k, :]
    return oriented(q_columns(Y, T, m)), pad(R, m, k), Y1.tril(-1) + oriented(T @ Y1.mH)


def q_columns(Y: Tensor, T: Tensor, columns: int) -> Tensor:
    """Formed as the transpose of a product, which comes out column-major with no copy."""
    Q = ((-T @ Y[..., :columns, :].mH).mT @ Y.mT).mT
    Q.diagonal(dim1=-2, dim2=-1).add_(1)
    return Q


def _wy_factor(packed: Tensor, tau: Tensor) -> tuple[Tensor]:
    return (reflectors.wy_factor(reflectors.unpack(packed, tau), tau),)


def _reflect(
    packed: Tensor, tau: Tensor, C: Tensor | None, adjoint: bool, complete: bool
) -> tuple[Tensor]:
    Y = reflectors.unpack(packed, tau)
    T = reflectors.wy_factor(Y, tau)
    if C is None:
        return (q_columns(Y, T, packed.shape[-2 if complete else -1]),)
    return (reflectors.product(Y, T.mH if adjoint else T, C),)


def _substitute(B: Tensor, U: Tensor, lower: bool, unit: bool) -> tuple[Tensor]:
    return (torch.linalg.solve_triangular(U, B, upper=not lower, left=False, unitriangular=unit),)


def _solve(
    steps: Steps, Q: Tensor, T: Tensor, Z: Tensor, B: Tensor, adjoint: bool, like_size: float
) -> tuple[Tensor, Tensor]:
    W = B.mH @ Q
    residual = B - Q @ W.mH
    if like_size < torch.inf:  # whatever the pivots, since a look at them would stall a GPU
        missed = residual.mH @ Q  # also what a BLAS lost by adding a long sum in sequence
        W, residual = W + missed, residual - Q @ missed.mH
    # The transpose of a product comes out column-major with no copy.
    return (steps.divide(W, T, adjoint=not adjoint).conj() @ Z.mT).mT, residual


def _solve_pullback(
    steps: Steps, Q: Tensor, T: Tensor, Z: Tensor, *others: Any
) -> tuple[Tensor, Tensor]:
    *values, adjoint, like_size, wants_A = others
    solver = least_squares.Solver(
        lambda B: _solve(steps, Q, T, Z, B, adjoint, like_size),
        lambda C: _solve(steps, Z, T, Q, C, not adjoint, like_size),
        torch.matmul,
        least_squares.least_pivot(T),
    )
    return least_squares.transposed_pullback(solver, *values, wants_A)


# These take `Steps` first, each of which may suit a native kernel where the whole does not.
IN_STEPS: dict[str, Implementation] = {
    "decompose": decompose,
    "solve": _solve,
    "solve_pullback": _solve_pullback,
}


def _kernels(geqrf: Implementation) -> dict[str, Implementation]:
    steps = Steps(lambda kernel, arguments: kernels[kernel.name](*arguments))
    kernels: dict[str, Implementation] = {
        "qr": partial(_qr, geqrf),
        "qr_pullback": qr_rules.qr_pullback,
        "geqrf": geqrf,
        "geqrf_pullback": qr_rules.geqrf_pullback,
        "wy_factor": _wy_factor,
        "reflect": _reflect,
        "reflect_pullback": reflectors.reflect_pullback,
        "matmul": lambda A, B: (torch.matmul(B.mT, A.mT).mT,),
        "substitute": _substitute,
        "pivots": pivots,
        **{name: partial(function, steps) for name, function in IN_STEPS.items()},
    }
    return kernels


# The two paths differ only in how they factor. All the rest is level-3 work in WY form.
PATHS = {"portable": _kernels(looped_geqrf), "lapack": _kernels(lapack_geqrf)}

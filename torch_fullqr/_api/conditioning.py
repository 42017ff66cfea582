"""Condition numbers of LSE and GLM, as Anderson, Bai and Dongarra (1992) define them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arguments import cast, matrix_pair, real_dtype
from .._ops.pair import Pair
from .._rules.norms import poison

Map = Callable[[Tensor], Tensor]
# Hager's iteration nearly always settles in two steps. A fixed count keeps it free of branches.
_STEPS = 3


class ConditionResult(NamedTuple):
    kappa_a: Tensor
    kappa_b: Tensor


def _largest_sum(X: Tensor, axis: int) -> Tensor:
    """The largest sum of magnitudes along `axis`, or zero if there is none."""
    return torch.nn.functional.pad(X.abs().sum(axis), (0, 1)).amax(-1)


def _estimate_norm(apply: Map, apply_adjoint: Map, like: Tensor, rows: int) -> Tensor:
    """A lower bound on the infinity norm of a map with that many rows (Hager 1984, Higham 1988).

    Both of Higham's starting vectors, the constant and the alternating one, are iterated.
    """
    position = torch.arange(rows, device=like.device).unsqueeze(-1)
    ramp = (1 - 2 * (position % 2)) * (1 + position / max(rows - 1, 1))
    x = torch.cat([torch.ones_like(ramp), ramp], -1).to(like.dtype)
    y = apply_adjoint((x / x.abs().sum(0)).expand(*like.shape[:-2], -1, -1))
    best = _largest_sum(y, -2)
    for _ in range(_STEPS if rows else 0):
        steepest = apply(torch.where(y == 0, 1, y.sgn())).abs().argmax(-2, keepdim=True)
        y = apply_adjoint((position == steepest).to(like.dtype))
        best = torch.maximum(best, _largest_sum(y, -2))
    return best


def _maps(pair: Pair) -> tuple[Map, Map, Map, Map]:
    """`P^+ (I - C (G C)^+)` and its adjoint, then `(G C)^+` and its adjoint."""

    def zeros(M: Tensor, z: Tensor) -> Tensor:
        return z.new_zeros((*z.shape[:-2], M.shape[-1], z.shape[-1]))

    return (
        lambda z: pair.glm(z)[0],
        lambda z: pair.lse(zeros(pair.C, z), z)[0],
        lambda z: pair.glm(z)[1],
        lambda z: pair.lse(z, zeros(pair.P, z))[0],
    )


def _result(
    pair: Pair, A: Tensor, B: Tensor, norms: list[Tensor], dtype: torch.dtype
) -> ConditionResult:
    spoiled = (poison(A) + poison(B)).real[..., 0, 0]
    kappas = [_largest_sum(M, -1) * norm + spoiled for M, norm in zip((A, B), norms, strict=True)]
    return ConditionResult(
        *[
            cast(torch.where(pair.deficient, torch.inf, kappa), real_dtype(dtype))
            for kappa in kappas
        ]
    )


def lse_cond(A: Tensor, B: Tensor) -> ConditionResult:
    """Estimate how much `lse` magnifies relative errors in A and in B.

    With `G = I - B^+ B` these are `|A| |(A G)^+|` and `|B| |(I - (A G)^+ A) B^+|`, in the infinity
    norm. The estimates are lower bounds, nearly always within a factor of 3, and carry no gradient.

    Args:
        A: `(..., m, n)`.
        B: `(..., p, n)`.

    Returns:
        The named tuple `(kappa_a, kappa_b)`, each `(...)`; infinite if the solution is not unique.
    """
    A, B, dtype = matrix_pair("lse_cond", "columns", A, B)
    A, B = A.detach(), B.detach()
    pair, n = Pair(B.mH, A.mH), A.shape[-1]
    first, first_adjoint, second, second_adjoint = _maps(pair)
    norms = [
        _estimate_norm(second_adjoint, second, A, n),
        _estimate_norm(first_adjoint, first, A, n),
    ]
    return _result(pair, A, B, norms, dtype)


def glm_cond(A: Tensor, B: Tensor) -> ConditionResult:
    """Estimate how much `glm` magnifies relative errors in A and in B.

    With `G = I - A A^+` these are `|A| |A^+ (I - B (G B)^+)|` and `|B| |(G B)^+|`, estimated as in
    `lse_cond`.

    Args:
        A: `(..., n, m)`.
        B: `(..., n, p)`.

    Returns:
        The named tuple `(kappa_a, kappa_b)`, each `(...)`; infinite if `[A B]` has a rank below n,
        where the least change can make the model inconsistent.
    """
    A, B, dtype = matrix_pair("glm_cond", "rows", A, B)
    A, B = A.detach(), B.detach()
    pair = Pair(A, B)
    first, first_adjoint, second, second_adjoint = _maps(pair)
    norms = [
        _estimate_norm(first, first_adjoint, A, A.shape[-1]),
        _estimate_norm(second, second_adjoint, A, B.shape[-1]),
    ]
    return _result(pair, A, B, norms, dtype)

"""Equality-constrained least squares (LSE) and the generalized linear model (GLM)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._autograd.failures import refuse
from .._base.arguments import (
    batch_shape,
    broadcast,
    check_shared,
    describe,
    expand,
    is_vector,
    promote,
    right_hand_side,
)
from .._base.tolerances import (
    consistency_tolerance,
    lost_below,
    rank_tolerance,
    underflow_tolerance,
)
from .._factors import full_rank
from .._factors.factored import times
from .._factors.pair import Pair
from .._factors.sizes import column_sizes, whole_size
from .._rules.norms import over, power_of_two
from .system import shaped, shaped_squares

_INCONSISTENT, _NOT_UNIQUE = 1, 2
_LSE_INCONSISTENT = (
    "lse: the constraints are inconsistent{where}: the rows of `B` are dependent and `d` is not "
    "in its range. lse_ex reports this for each problem without raising."
)
_LSE_NOT_UNIQUE = (
    "lse: the solution is not unique{where}: `A` and `B` have a null vector in common, so the rank "
    "of [A; B] is below the number of unknowns. lse_ex reports this for each problem without "
    "raising."
)
_GLM_INCONSISTENT = (
    "glm: the model is inconsistent{where}: the rank of [A B] is below its number of rows and `b` "
    "is not in its range. glm_ex reports this for each problem without raising."
)


class LSEResult(NamedTuple):
    solution: Tensor
    residuals: Tensor


class LSEExResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    info: Tensor


class GLMResult(NamedTuple):
    x: Tensor
    u: Tensor


class GLMExResult(NamedTuple):
    x: Tensor
    u: Tensor
    info: Tensor


def _inconsistent(left: Tensor, b: Tensor, *terms: tuple[Tensor, Tensor]) -> Tensor:
    """Whether what is `left` of `b = sum(M X)` exceeds rounding, for some right-hand side."""
    size = b.detach().abs()
    for M, X in terms:
        size = size + times(M.detach().abs(), X.detach().abs())
    left, tolerance = left.detach(), consistency_tolerance(b.dtype)
    length = column_sizes(left)
    # `left` combines the equations that contradict each other. The others add only their rounding.
    involved = (over(left, length).abs() * size).sum(-2, keepdim=True)
    rounding = column_sizes(b)
    for M, X in terms:
        rounding = rounding + whole_size(M) * column_sizes(X)
    rounding = rank_tolerance(b.dtype, b.shape[-2]) * rounding
    limit = (tolerance * involved).maximum(rounding).minimum(tolerance * column_sizes(size))
    return (length > limit).any(-1).squeeze(-1)


def _without_lost_unknowns(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros for the columns that are too small to use in both. B has rows of about unit length."""
    if A.shape[-1] == 0:
        return A, B
    in_A, in_B = column_sizes(A), column_sizes(B)
    underflow = underflow_tolerance(A.dtype)
    lost = (in_A <= lost_below(in_A.amax(-1, keepdim=True), underflow)) & (in_B <= underflow)
    return A.masked_fill(lost, 0), B.masked_fill(lost, 0)


def _with_status(found: Sequence[Tensor] | None) -> Sequence[Tensor] | None:
    """A problem of full rank is consistent, and has one solution."""
    if found is None:
        return None
    *results, proven = found
    return *results, proven.new_zeros(proven.shape[:-2], dtype=torch.int64), proven


def _lse(caller: str, A: Tensor, b: Tensor, B: Tensor, d: Tensor, check: bool) -> LSEExResult:
    (A, b, B, d), dtype = promote(caller, ("b", "d"), A=A, b=b, B=B, d=d)
    check_shared(caller, "columns", A, B)
    given, together = {"b": b, "d": d}, broadcast(caller, A=A, B=B)
    if is_vector(together[0], b) and is_vector(together[1], d):
        A, B = together
    b, vector = right_hand_side(caller, A=A, b=b)
    d, d_vector = right_hand_side(caller, B=B, d=d)
    if vector != d_vector or b.shape[-1] != d.shape[-1]:
        raise ValueError(
            f"{caller}: `b` and `d` must both be vectors, or have as many columns as each other; "
            f"got {describe(**given)}."
        )
    batch = batch_shape(caller, A=A, b=b, B=B, d=d)
    A, B = together
    d, found = expand(d, batch), None
    if A.shape[:-2] == batch:
        b = expand(b, batch)
        found = _with_status(full_rank.lse(A, b, B, d, check))
    x, squares, info = full_rank.completed(found, _lse_at_any_rank, A, b, B, d)
    if check and (found is None or not full_rank.all_proven(found[-1])):
        passed = refuse(info == _INCONSISTENT, _LSE_INCONSISTENT, x.dtype)
        passed = passed * refuse(info == _NOT_UNIQUE, _LSE_NOT_UNIQUE, x.dtype)
        x, squares = x * passed, squares * passed
    return LSEExResult(shaped(x, vector, dtype), shaped_squares(squares, vector, dtype), info)


def _lse_at_any_rank(A: Tensor, b: Tensor, B: Tensor, d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    scales = power_of_two(column_sizes(B.mT)).mT  # the units of a constraint are arbitrary
    B, d = over(B, scales), over(d, scales)
    A, B = _without_lost_unknowns(A, B)
    pair = Pair(B.mH, A.mH)
    x, residual, violation = pair.lse(b, d)
    info = torch.where(pair.deficient, _NOT_UNIQUE, 0)
    info = torch.where(_inconsistent(violation, d, (B, x)), _INCONSISTENT, info)
    return x, full_rank.squares_of(residual), info


def lse(A: Tensor, b: Tensor, B: Tensor, d: Tensor) -> LSEResult:
    """Minimize `|A x - b|` subject to `B x = d`. Differentiable in all four.

    Constraints may be redundant as long as they agree. Batch shapes broadcast.

    Args:
        A: `(..., m, n)`.
        b: `(..., m)` or `(..., m, s)`, as for `lstsq`.
        B: `(..., p, n)`.
        d: `(..., p)` or `(..., p, s)`.

    Returns:
        The named tuple `(solution, residuals)`, shaped as in `lstsq`.

    Raises:
        torch.linalg.LinAlgError: If the constraints are inconsistent or the solution is not unique.
            The message says which, and for which problem. This waits for a GPU; `lse_ex` does not.
    """
    solution, residuals, _ = _lse("lse", A, b, B, d, True)
    return LSEResult(solution, residuals)


def lse_ex(A: Tensor, b: Tensor, B: Tensor, d: Tensor) -> LSEExResult:
    """`lse` with a status for each problem in place of the error.

    Returns:
        The named tuple `(solution, residuals, info)`. `info` is 1 for inconsistent constraints,
        2 for a solution that is not unique, and else 0. Finite inputs give finite results even
        then. A NaN in the inputs shows in the results, not in `info`.
    """
    return _lse("lse_ex", A, b, B, d, False)


def _glm(caller: str, A: Tensor, B: Tensor, b: Tensor, check: bool) -> GLMExResult:
    (A, B, b), dtype = promote(caller, ("b",), A=A, B=B, b=b)
    check_shared(caller, "rows", A, B)
    A, B = broadcast(caller, A=A, B=B)
    b, vector = right_hand_side(caller, A=A, b=b)
    batch, found = batch_shape(caller, A=A, b=b), None
    if A.shape[:-2] == batch:
        b = expand(b, batch)
        found = _with_status(full_rank.glm(A, B, b, check))
    x, u, info = full_rank.completed(found, _glm_at_any_rank, A, B, b)
    if check and (found is None or not full_rank.all_proven(found[-1])):
        passed = refuse(info == _INCONSISTENT, _GLM_INCONSISTENT, x.dtype)
        x, u = x * passed, u * passed
    return GLMExResult(shaped(x, vector, dtype), shaped(u, vector, dtype), info)


def _glm_at_any_rank(A: Tensor, B: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    pair = Pair(A, B)
    x, u, unexplained = pair.glm(b)
    inconsistent = _inconsistent(unexplained, over(b, pair.scales), (pair.P, x), (pair.C, u))
    return x, u, torch.where(inconsistent & pair.deficient, _INCONSISTENT, 0)


def glm(A: Tensor, B: Tensor, b: Tensor) -> GLMResult:
    """Minimize `|u|` subject to `b = A x + B u`: regression with the noise covariance `B B^H`.

    The covariance may be singular. If A is rank-deficient, x is the solution of least norm.
    Differentiable in all three. Batch shapes broadcast.

    Args:
        A: `(..., n, m)`.
        B: `(..., n, p)`.
        b: `(..., n)` or `(..., n, s)`, as for `lstsq`.

    Returns:
        The named tuple `(x, u)`: `(..., m)` and `(..., p)`, with an axis s if `b` has one.

    Raises:
        torch.linalg.LinAlgError: If `b` is not in the range of `[A B]`. The message says for which
            problem. This waits for a GPU; `glm_ex` does not.
    """
    x, u, _ = _glm("glm", A, B, b, True)
    return GLMResult(x, u)


def glm_ex(A: Tensor, B: Tensor, b: Tensor) -> GLMExResult:
    """`glm` with a status for each problem in place of the error.

    Returns:
        The named tuple `(x, u, info)`. `info` is 1 for an inconsistent model and else 0, with the
        conventions of `lse_ex`.
    """
    return _glm("glm_ex", A, B, b, False)

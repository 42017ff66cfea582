"""Equality-constrained least squares (LSE) and the generalized linear model (GLM)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.arguments import (
    batch_shape,
    broadcast,
    check_shared,
    describe,
    expand,
    is_vector,
    promote,
    resolved,
    right_hand_side,
)
from .._base.folding import Folding
from .._ops.constrained import Constrained, Results, checked
from .equations import shaped, shaped_squares

_NOT_UNIQUE = 2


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


def _solve(
    A: Tensor, B: Tensor, sides: list[Any], batch: tuple[int, ...], check: bool
) -> list[Any]:
    """Two results and `info`, unless that is checked, for the operator's sides b, g and d.

    A and B have one batch shape, and are factored once for all the sides that they serve.
    """
    is_lse = sides[0] is not None
    foldings = [X if X is None else Folding(A, expand(X, batch)) for X in sides]
    folding: Any = foldings[0] or foldings[1]
    # The operator's error could not say which of the folded problems failed.
    at_once = check and not folding.folds
    given = [X and X.sides for X in foldings]
    found = Results(
        *Constrained.call(folding.matrix(A), folding.matrix(B), *given, None, at_once, False)
    )
    first, second = map(folding.restore, (found.x, found.squares) if is_lse else (found.l, found.r))
    if at_once:
        return [first, second, None]
    inconsistent = folding.restore(found.inconsistent.unsqueeze(-2)).any(-1).squeeze(-1)
    deficient = found.deficient.reshape(A.shape[:-2]).expand(batch)
    if check:
        return [*checked(is_lse, inconsistent, deficient, first, second), None]
    info = inconsistent.to(torch.int64)  # which is 1 there
    return [first, second, info.where(inconsistent, deficient * _NOT_UNIQUE) if is_lse else info]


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
    x, squares, info = _solve(together[0], together[1], [b, None, d], batch, check)
    return LSEExResult(shaped(x, vector, dtype), shaped_squares(squares, vector, dtype), info)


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
    batch, adjoints = batch_shape(caller, A=A, b=b), [resolved(M.mH) for M in (B, A)]
    x, u, info = _solve(adjoints[0], adjoints[1], [None, b, None], batch, check)
    return GLMExResult(shaped(x, vector, dtype), shaped(u, vector, dtype), info)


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

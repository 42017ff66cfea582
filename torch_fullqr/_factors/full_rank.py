"""Solves in one kernel, in eager mode, for tensors of one dtype and batch shape.

The kernel proves for each matrix that the rank is full and that no row is too light for plain
Householder QR. Each solve returns None if the kernel does not apply. Otherwise its last result says
which matrices were proven, and `completed` fills in the others. That look waits for a GPU, so
there only the solvers that wait anyway come here.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._algorithms.row_blocks import shorten
from .._autograd.augmented import (
    UNDAMPED,
    Damping,
    Solution,
    all_proven,
    solve_tracked,
    solve_untracked,
)
from .._autograd.minimum import at_minimum
from .._autograd.operator import Optionals, is_tracked
from .._backends.availability import is_eager, takes_whole
from .._base import tolerances
from .._base.arguments import cast, expand
from .._base.tolerances import proof_rule
from .._base.torch_private import forward_mode_active, is_free_to_read, transform_active
from .._rules.norms import squared_norms
from .._rules.triangular import identity, pad, top
from .factored import factored

Tensors = Sequence[Tensor]
_PROVEN = (0.0, 0.0, 0.0, torch.inf)  # the rule for a matrix that has passed another


def applies(*tensors: Tensor, large_too: bool = False) -> bool:
    """Whether kernels that have only a backward pass can take these tensors."""
    return takes_whole(*tensors, large_too=large_too) and not forward_mode_active()


def _is_followed(*tensors: Tensor) -> bool:
    """Whether autograd or a transform needs to see the solve."""
    return transform_active() or is_tracked(*tensors)


def squares_of(residual: Tensor) -> Tensor:
    """The squared norms of the columns as the kernel gives them: a row with the same dtype."""
    return cast(squared_norms(residual).unsqueeze(-2), residual.dtype)


def _solve(inputs: Optionals, rule: tuple[float, ...], wanted: str, tracked: bool) -> Solution:
    return solve_tracked(inputs, rule) if tracked else solve_untracked(inputs, rule, wanted)


def completed(found: Tensors | None, general: Callable[..., Tensors], *inputs: Tensor) -> Tensors:
    """What a kernel `found`, with the results of `general` for the matrices left unproven."""
    if found is None:
        return general(*inputs)
    *results, proven = found
    if all_proven(proven):
        return results
    others = (proven == 0)[..., 0, 0]
    if (transform_active() and not is_free_to_read(others)) or others.all():
        return general(*inputs)
    pairs = zip(results, general(*(X[others] for X in inputs)), strict=True)
    return [X.clone().index_put_((others,), Y) for X, Y in pairs]


def _adjoint(A: Tensor) -> Tensor:
    return A.mH.resolve_conj() if A.is_complex() else A.mT


def least_squares(A: Tensor, B: Tensor, rtol: float | None) -> Tensors | None:
    """`A^+ B`, and the squared norms of the residuals as a row of A's dtype."""
    if not is_eager(A, B):
        return None
    (m, n), tracked = A.shape[-2:], _is_followed(A, B)
    rule = proof_rule(A.dtype, m, n, rtol)
    if m < n:
        X, _, _, squares, proven = _solve((_adjoint(A), None, None, B, None), rule, "rs", tracked)
    elif tracked:
        _, X, _, squares, proven = solve_tracked((A, None, B, None, None), rule)
    else:
        X, squares, proven = _by_blocks(A, B, UNDAMPED, rtol)
    return X, squares, proven


def damped(A: Tensor, B: Tensor, damping: Damping) -> tuple[Tensor, Tensor]:
    """With the damping as rows of its own."""
    if not damping.unknowns:
        return A, B
    rows = identity(A, damping.unknowns, A.shape[-1]) * damping.weight
    A = torch.cat([A, expand(rows, A.shape[:-2])], -2)
    return A, pad(B, A.shape[-2], B.shape[-1])


def _by_blocks(A: Tensor, B: Tensor, damping: Damping, rtol: float | None) -> Tensors:
    """The X and the squares of the damped problem, which is tall, with no derivatives."""
    m, n = A.shape[-2:]
    short, sides, lacking, alike = shorten(A, B)
    rule = proof_rule(A.dtype, max(m, n), n, rtol, 0, damping.unknowns > 0)
    rule = (*rule[:-1], torch.inf) if alike else rule  # which spares a serial pass over A
    rows = None if short is A else A
    inputs = short, None, sides, None, None
    _, X, _, squares, proven = solve_untracked(inputs, rule, "xs", rows, damping)
    return X, squares if lacking is None else squares + lacking, proven


def regression(A: Tensor, B: Tensor, damping: Damping) -> Tensors | None:
    """X, the squares and `A X` for the damped problem, or None unless every rank is proven.

    Nothing is kept of the factors, which the gradient of the squares does not need.
    """
    m, n = A.shape[-2:]
    if not (A.is_cpu and applies(A, B)) or A.shape[:-2] != B.shape[:-2] or m + damping.unknowns < n:
        return None
    X, squares, proven = _by_blocks(A, B, damping, None)
    if not all_proven(proven):
        return None

    def again(A: Tensor, B: Tensor) -> Optionals:
        A, sides = damped(A, B, damping)
        if is_eager(A, sides):
            r, X, _, squares, _ = solve_tracked((A, None, sides, None, None), _PROVEN)
        else:
            X, r = factored(A).solve(sides)
            squares = squares_of(r)
        return X, squares, B - top(r, m)

    return at_minimum(A, B, X, squares, again)


def residual(A: Tensor, B: Tensor, rtol: float | None) -> Tensors | None:
    """`B - A A^+ B`, for a backward pass."""
    if not is_eager(A, B) or A.shape[-2] < A.shape[-1]:
        return None
    rule = proof_rule(A.dtype, *A.shape[-2:], rtol)
    found = solve_tracked((A, None, B, None, None), rule)
    return found.r, found.proven


def inverse(A: Tensor, rtol: float | None) -> Tensors | None:
    """`A^+`, contiguous."""
    if not is_eager(A):
        return None
    *batch, m, n = A.shape
    k, tracked = min(m, n), _is_followed(A)
    I = identity(A, k, k).expand(*batch, k, k) if tracked else None  # the kernel has its own
    inputs = _adjoint(A) if m < n else A, None, None, I, None
    found = _solve(inputs, proof_rule(A.dtype, m, n, rtol), "r", tracked)
    X = found.r.contiguous() if m < n else _adjoint(found.r)
    return X, found.proven


def _pair_rule(dtype: torch.dtype) -> tuple[float, ...]:
    """Unlike `Pair`, the kernel does not scale the problem, and can lose its condition number."""
    least = 1 / tolerances.unscaled_condition(dtype)
    return least, least, tolerances.underflow_tolerance(dtype), tolerances.LIKE_SIZE


def _own(X: Tensor) -> Tensor:
    """A result that users may change in place before the backward pass."""
    return X.clone() if X.requires_grad or transform_active() else X


def _takes(may_wait: bool, *tensors: Tensor) -> bool:
    return is_eager(*tensors) or (may_wait and applies(*tensors, large_too=True))


def lse(A: Tensor, b: Tensor, B: Tensor, d: Tensor, may_wait: bool = False) -> Tensors | None:
    """The solution, and the squared norms of the residuals as a row of A's dtype."""
    (m, n), p = A.shape[-2:], B.shape[-2]
    if not 0 <= n - p <= m or not _takes(may_wait, A, b, B, d):
        return None
    found = _solve((A, B, b, None, d), _pair_rule(A.dtype), "xs", _is_followed(A, b, B, d))
    return _own(found.x), found.squares, found.proven


def glm(A: Tensor, B: Tensor, b: Tensor, may_wait: bool = False) -> Tensors | None:
    """x and u."""
    (n, m), p = A.shape[-2:], B.shape[-1]
    if not 0 <= n - m <= p or not _takes(may_wait, A, B, b):
        return None
    inputs = _adjoint(B), _adjoint(A), None, b, None
    found = _solve(inputs, _pair_rule(A.dtype), "rl", _is_followed(A, B, b))
    return _own(found.l), _own(found.r), found.proven

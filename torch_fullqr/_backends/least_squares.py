"""The operator `least_squares` on plain tensors: one kernel, or a decomposition and a solve."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.precision import full_precision
from .._base.tolerances import LIKE_SIZE, RankRule, rank_rule
from .._rules.least_squares import weighted, with_ridge
from .._rules.norms import column_scales, over, overflow_divisor, poison, squared_norms
from .._rules.triangular import top
from . import native, select
from .availability import can_launch, is_large
from .kernel import Kernel, Shapes
from .rank import warn_of_tiny_columns
from .row_blocks import block_count, shorten
from .signatures import LEAST_SQUARES, SOLVE, least_squares_state
from .steps import Steps


class Options(NamedTuple):
    """What the operator takes after its tensors."""

    rtol: float | None = None
    rows: int = 0  # of the matrix that A was reduced from, if it was
    adjoint: bool = False  # solve with A^H. The rank is still decided on the columns of A
    warns: bool = False  # of tiny columns
    with_residual: bool = False
    keep: bool = False  # whether to return the state that derivatives need


class Results(NamedTuple):
    """`signatures.LEAST_SQUARES` explains the last three, which are the state."""

    X: Tensor
    residual: Tensor
    squares: Tensor  # the minimum for each right-hand side, with any penalty
    rank: Tensor
    regular: Tensor
    factors: Tensor
    kept: Tensor  # only with an `rtol`


def shapes(A: Tensor, B: Tensor, weights: Any, ridge: Any, *others: Any) -> Shapes:
    """Of the results. With a ridge there is no state: the caller stacks the problem for that."""
    options, (m, n), sides = Options(*others), A.shape[-2:], B.shape[A.ndim - 1 :]
    m, n = (n, m) if options.adjoint else (m, n)
    state = least_squares_state(A, options.keep and ridge is None, bool(options.rtol))
    return (n, *sides), (m, *sides) if options.with_residual else None, sides, (), *state


def plan(kernel: Kernel, arguments: Sequence[Any]) -> native.Run:
    """For `A, B, weights, ridge` and `Options`. The last two tensors are vectors, or None."""
    A, B, weights, ridge, *others = arguments
    options = Options(*others)
    if B.shape[: A.ndim - 1] != (*A.shape[:-2], A.shape[-1 if options.adjoint else -2]):
        raise ValueError(f"least_squares: B {tuple(B.shape)} does not fit A {tuple(A.shape)}.")
    is_whole = weights is None and ridge is None and not suits_blocks(A, B, options)
    if is_whole and A.is_cpu and can_launch(A, B):
        launch = select.plan(LEAST_SQUARES, _for_kernel(A, B, options))
        return lambda arguments: _heeded(arguments[0], launch((*arguments[:2], None)))
    return partial(_solve, kernel)


def suits_blocks(A: Tensor, B: Tensor, options: Options) -> bool:
    """Whether the problem is first shortened, which leaves no state."""
    if not A.is_cpu or options.keep or options.adjoint:
        return False
    return block_count(A, B) > 1 and can_launch(A, B)


def _rule(A: Tensor, options: Options, damped: bool = False) -> RankRule:
    return rank_rule(A.dtype, *A.shape[-2:], options.rtol, options.rows, options.warns, damped)


def _for_kernel(A: Tensor, B: Tensor, options: Options) -> tuple[Any, ...]:
    return LEAST_SQUARES.bind(
        A=A,
        B=B,
        rule=_rule(A, options),
        adjoint=options.adjoint,
        with_residual=options.with_residual,
        with_factors=options.keep,
        only_regular=False,
    )


def _heeded(A: Tensor, results: tuple[Any, ...], has_ranks: bool = True) -> tuple[Any, ...]:
    """The kernel's results, after the warning that its alarm calls for."""
    count = len(Results._fields)
    if len(results) > count:
        warn_of_tiny_columns(A, Results(*results[:count]).rank if has_ranks else None)
    return results[:count]


def _solve(kernel: Kernel, arguments: Sequence[Any]) -> tuple[Any, ...]:
    A, B, weights, ridge, *others = arguments
    options = Options(*others)
    options, vector = options._replace(keep=options.keep and ridge is None), B.ndim < A.ndim
    with full_precision(), torch.no_grad():
        A, B = weighted(A, B, weights)
        solve = _by_blocks if suits_blocks(A, B, options) else _whole
        X, residual, squares, *others = solve(A, B.unsqueeze(-1) if vector else B, ridge, options)
        found = (M if M is None or not vector else M.squeeze(-1) for M in (X, residual, squares))
        return kernel.conform((*found, *others), A.ndim - 2)


def _whole(A: Tensor, B: Tensor, ridge: Tensor | None, options: Options) -> Sequence[Any]:
    m, (A, B) = B.shape[-2], with_ridge(A, B, ridge)
    if can_launch(A, B):
        found = Results(*_heeded(A, select.run(LEAST_SQUARES, _for_kernel(A, B, options))))
    else:
        found = _in_steps(A, B, options)
    return found._replace(residual=top(found.residual, m)) if options.with_residual else found


def _in_steps(A: Tensor, B: Tensor, options: Options) -> Results:
    """Every matrix is decomposed, so none counts as regular."""
    divisor = None
    if A.numel() and B.numel() and not is_large(A, B):
        sizes = torch.cat([column_scales(A), column_scales(B)], -1).nan_to_num(0, 0)
        divisor = overflow_divisor(sizes.amax(-1, keepdim=True))
        A, B = over(A, divisor), over(B, divisor)
    Q, T, Z, rank, kept = select.decomposition(A, None, None, _rule(A, options))
    first, last = (Z, Q) if options.adjoint else (Q, Z)
    X, residual = select.run(SOLVE, (first, T, last, B, options.adjoint, LIKE_SIZE))
    if divisor is not None:
        residual, T = residual * divisor, T * divisor
        T = T + poison(T)  # an infinite pivot would give derivatives of zero without a word
    rank = rank.real[..., 0, 0].to(torch.int64)
    if options.warns and options.rtol is None:
        warn_of_tiny_columns(A, rank)
    state: Any = (None,) * 3
    if options.keep:
        blocks = (Z, T, Q) if A.shape[-2] < A.shape[-1] else (Q, T, Z)
        factors = torch.cat([block.mT for block in blocks], -1).mT
        state = A.new_zeros((*A.shape[:-2], 1, 1)), factors, kept if options.rtol else None
    wanted: Any = residual if options.with_residual else None
    return Results(X, wanted, squared_norms(residual), rank, *state)


def _by_blocks(A: Tensor, B: Tensor, ridge: Tensor | None, options: Options) -> Sequence[Any]:
    """A long problem through its triangle. Matrices that are not regular are then solved whole."""
    short, rule = shorten(A, B), _rule(A, options, ridge is not None)
    if short.alike:  # which spares a serial pass over A
        rule = rule._replace(regular=rule.regular._replace(like_size=torch.inf))
    S, C = with_ridge(short.A, short.b, ridge)
    arguments = LEAST_SQUARES.bind(
        A=S,
        B=C,
        rows=A,
        rule=rule,
        adjoint=False,
        with_residual=False,
        with_factors=options.with_residual,
        only_regular=True,
    )
    X, _, squares, rank, regular, factors, _ = _heeded(
        S, select.run(LEAST_SQUARES, arguments), False
    )
    squares, residual, last = squares + short.rest.real.squeeze(-2), None, X
    if options.with_residual:
        R = factors.narrow(-2, S.shape[-2], S.shape[-1])
        residual, last = _projected(A, B - A @ X, X, R, ridge)
    regular = (regular != 0) & last.sum((-2, -1), keepdim=True).isfinite()
    found = X, residual, squares, rank, None, None, None
    return select.finish(found, regular, _whole, A, B, ridge, options)


def _projected(
    A: Tensor, residual: Tensor, X: Tensor, R: Tensor, ridge: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The residual without its rounding errors in the range of A, and the step that removes them.

    A gradient multiplies them by X, which may be huge. This is one step of the corrected
    seminormal equations (Bjorck 1987).
    """
    steps, slope = Steps(select.run), residual.mH @ A
    slope = slope if ridge is None else slope - X.mH * ridge.unsqueeze(-2)
    step = steps.divide(steps.divide(slope, R), R, adjoint=True).mH
    return residual.sub_(A @ step), step

"""The rank of a matrix, and the order of its columns under pivoting."""

import torch
from torch import Tensor

from .._base import tuning
from .._base.tolerances import RankRule, negligible_ratio, rank_rule
from .._base.warning import warn
from .._rules.norms import column_norms
from . import select
from .availability import can_launch, is_large, uses_cpu_lapack
from .decomposition import rank_in_steps, slack_of
from .signatures import LEAST_SQUARES, NORMS
from .steps import Steps, may_look


def column_sizes(X: Tensor) -> Tensor:
    """The norms as a real row."""
    if not can_launch(X, large_too=True):
        return column_norms(X)
    if is_large(X):  # then each column is a problem, with a block to itself
        return select.run(NORMS, (X.mT.unsqueeze(-1),))[0].squeeze(-1).mT
    return select.run(NORMS, (X,))[0]


def _reduced(steps: Steps, A: Tensor) -> Tensor:
    """A, or if that is quicker its R, which has the same pivots."""
    m, n = A.shape[-2:]
    # A vendor's LAPACK may add a long sum in sequence, with an error beyond any tolerance.
    return (
        A
        if m < n or max(m - n, n) < tuning.REDUCE_FROM or uses_cpu_lapack(A)
        else steps.qr(A, "r")[1]
    )


def rank_of(A: Tensor, rule: RankRule, R: Tensor | None = None) -> Tensor:
    """As int64, the rank that the solvers find. `R` is `_reduced(A)`, if that is at hand."""
    if can_launch(A):
        arguments = LEAST_SQUARES.bind(
            A=A,
            rule=rule,
            adjoint=False,
            with_residual=False,
            with_factors=False,
            only_regular=False,
        )
        _, _, _, rank, _, _, _, *alarm = select.run(LEAST_SQUARES, arguments)
        return _heeded(A, rank) if alarm else rank
    steps = Steps(select.run)
    # A rank that depends on the errors of a blocked QR is decided on A itself, where that is quick.
    pivoted = A if may_look(A) else _reduced(steps, A) if R is None else R
    rank = rank_in_steps(steps, pivoted, slack_of(A, rule), rule)[..., 0, 0].to(torch.int64)
    return _heeded(A, rank) if rule.regular.negligible else rank


def _heeded(A: Tensor, rank: Tensor) -> Tensor:
    warn_of_tiny_columns(A, rank)
    return rank


def order_columns(A: Tensor, rule: RankRule) -> tuple[Tensor, Tensor]:
    """The Businger-Golub order, with dependent columns last, and the rank: columns of A's dtype."""
    steps, slack = Steps(select.run), slack_of(A, rule)
    R = _reduced(steps, A)
    # The order of R stands wherever its rank does, with a margin for the errors of a blocked QR.
    checked = R is not A and may_look(A)
    noise = rule.noise * (rule.blocked_error if checked else 1)
    order, rank = steps.pivot(R, noise, rule.rtol, slack=slack)
    if rule.rtol < 0 and not (checked and (rank == A.shape[-1]).all()):
        first, rank = rank, rank_of(A, rule, R)[..., None, None].to(A.dtype)
        if checked and (doubtful := rank != first).any():
            order = steps.pivot(A, rule.noise, slack=slack)[0].where(doubtful, order)
    return order, rank


def tiny_columns(sizes: Tensor) -> Tensor:
    """From a row of norms: which columns are not zero, but could be rounding noise throughout."""
    longest = sizes.amax(-1, keepdim=True) if sizes.numel() else sizes
    longest = longest.clamp(max=torch.finfo(sizes.dtype).max)  # a norm may overflow
    return (sizes > 0) & (sizes < negligible_ratio(sizes.dtype) * longest)


def warn_of_columns(marked: Tensor, remedy: str) -> None:
    """Name the first of these tiny columns, if there is one."""
    if marked.any():
        warn(
            f"Column {int(marked.nonzero()[0, -1])} of `A` is below 8 eps times the longest, and "
            "counts towards the rank only because the default rule ignores the scale of each "
            "column. If it is rounding noise, such as cos(pi / 2), the result is meaningless. "
            + remedy
        )


def warn_of_tiny_columns(
    A: Tensor,
    rank: Tensor | None = None,
    remedy: str = "Pass rtol=0 to keep such columns, or an `rtol` such as 10 eps to drop them.",
) -> None:
    """Warn if A, which has this rank by the default rule, would have a lower one without them."""
    if not may_look(A) or not (tiny := tiny_columns(column_sizes(A))).any():
        return
    rule = rank_rule(A.dtype, *A.shape[-2:], None)
    rank = rank_of(A, rule) if rank is None else rank
    if not (rank == A.shape[-1]).all():
        tiny &= (rank_of(A.masked_fill(tiny, 0), rule) < rank)[..., None, None]
    warn_of_columns(tiny, remedy)

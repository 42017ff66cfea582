"""The complete orthogonal decomposition from other kernels, with no branch on a GPU's values.

Every matrix takes the most careful route of csrc/kernels/any_rank.h, which pivots rows and columns
so that each row keeps its own accuracy (Cox and Higham 1998).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import tuning
from .._base.tolerances import LIKE_SIZE, RankRule
from .._rules.norms import column_norms, magnitudes, over
from .._rules.triangular import identity, restore_rows, take_columns, take_rows
from .signatures import DECOMPOSE, SOLVE
from .steps import Steps, may_look


class Decomposition(NamedTuple):
    """`A = Q T Z^H`, apart from what the rank leaves out.

    Q and Z have `min(m, n)` columns, of which `rank` are orthonormal and the rest zero. T is upper
    triangular and invertible, with a real diagonal that goes on with its least pivot.
    """

    Q: Tensor
    T: Tensor
    Z: Tensor
    rank: Tensor  # 1 x 1, with the dtype of A
    kept: Tensor  # (n, 1): 1 for columns of A that together span Q, and all ones at full rank


class HeavyFirst:
    """`sizes` are those of A's rows.

    `matrix` has A's pivot rows in order, then A with zeros in their place if it is tall.
    Sorting alone would leave a repeated heavy row in a pivot position, to be mixed into light ones.
    """

    def __init__(self, steps: Steps, A: Tensor) -> None:
        m, n = A.shape[-2:]
        self.sizes = magnitudes(A).amax(-1)
        sizes, heaviest = self.sizes.topk(min(m, n + tuning.CANDIDATE_ROWS))
        alike = sizes[..., :1] <= LIKE_SIZE * sizes[..., -1:]
        chosen = torch.arange(min(m, n), device=A.device).expand(*A.shape[:-2], -1)
        if not (may_look(A) and alike.all()):
            order, _ = steps.pivots(take_rows(A, heaviest).mT, done=alike)
            chosen = chosen.where(alike, order[..., :n])
        self._rows, self._tall = heaviest.gather(-1, chosen).unsqueeze(-1), m > n
        rows = self._rows.expand(*A.shape[:-2], -1, n)
        self.matrix = A.gather(-2, rows)
        if self._tall:
            self.matrix = torch.cat([self.matrix, A.scatter(-2, rows, 0)], -2)

    def restore(self, Q: Tensor) -> Tensor:
        """The rows of a factor Q of `matrix` in A's order."""
        k = self._rows.shape[-2]
        rest = Q[..., k:, :] if self._tall else Q
        return rest.scatter(-2, self._rows.expand(*Q.shape[:-2], k, k), Q[..., :k, :])


def _truncated(
    steps: Steps, Q: Tensor, R: Tensor, order: Tensor, rank: Tensor, noise: float
) -> Decomposition:
    """From `A[:, order] = Q R`, at any rank."""
    k, n = R.shape[-2:]
    dead = torch.arange(n, device=R.device) >= rank
    live, norms = ~dead[..., :k], column_norms(R)
    I = identity(R, k, k).expand(*R.shape[:-1], k)

    # R = L W, where L has the live columns at unit length and W says how all columns combine them.
    L = torch.where(live & live.mT, over(R[..., :k], norms[..., :k]), I)
    W = steps.run(SOLVE, (I, L, I, torch.where(live.mT, R, 0), False, torch.inf))[0]
    # The noise in a large dependent column must not stand in for a small independent one.
    W = torch.where(dead, W.masked_fill(W.abs() <= noise * norms, 0), identity(R, k, n) * norms)

    # W^H = Z U, with sorted rows and pivoted columns. Zero columns stay last.
    rows = column_norms(W).squeeze(-2).argsort(dim=-1, descending=True, stable=True)
    W_adjoint = take_columns(W, rows).mH
    columns, _ = steps.pivots(W_adjoint)
    Z, U = steps.qr(take_columns(W_adjoint, columns))
    core = steps.matmul(take_columns(L, columns), U.mH)
    columns, _ = steps.pivots(core)
    inner, T = steps.qr(take_columns(core, columns))
    least = T.diagonal(dim1=-2, dim2=-1).abs().unsqueeze(-2).where(live, torch.inf).amin(-1, True)
    return Decomposition(
        steps.matmul(Q, inner) * live,
        torch.where(live & live.mT, T, I * least.nan_to_num(torch.nan, 1)),
        restore_rows(take_columns(Z, columns), order.gather(-1, rows)) * live,
        rank.to(R.dtype),
        restore_rows((~dead | (rank == k)).mT.to(R.dtype), order),
    )


def slack_of(A: Tensor, rule: RankRule) -> Tensor | None:
    """For each matrix, the factor on the rule's noise. None if it is 1 or does not apply."""
    if rule.slack == 1 or rule.rtol >= 0 or not A.numel():
        return None
    rows = magnitudes(A).amax(-1, keepdim=True)
    graded = (rows > 0) & (rows < rule.graded * rows.amax(-2, keepdim=True))
    return A.new_full((1, 1), rule.slack).where(~graded.any(-2, keepdim=True), 1)


def rank_in_steps(steps: Steps, A: Tensor, slack: Tensor | None, rule: RankRule) -> Tensor:
    """The rank of A, or of the matrix that has this R, as a real 1 x 1 matrix."""
    return steps.pivot(A, rule.noise, rule.rtol, slack=slack, equilibrate=rule.rtol < 0)[1].real


def decompose(
    steps: Steps, A: Tensor, most: Tensor | None, slack: Tensor | None, rule: RankRule
) -> Decomposition:
    """The rank is at most `most`."""
    *batch, m, n = A.shape
    if A.numel() == 0:
        return Decomposition(*(A.new_zeros((*batch, *shape)) for shape in DECOMPOSE.shapes(A)))
    noise, slack = rule.noise, slack_of(A, rule) if slack is None else slack
    heavy = HeavyFirst(steps, A)
    # R has the same pivots, and a GPU has no quick way to pivot a tall matrix.
    pivoted = heavy.matrix if may_look(A) or m <= n else steps.qr(heavy.matrix, "r")[1]
    order, rank = steps.pivots(pivoted, noise, rule.rtol, slack=slack)
    if most is not None:
        rank = rank.minimum(most.real)
    elif rule.rtol < 0:
        rank = rank.minimum(rank_in_steps(steps, pivoted, slack, rule))
    Q, R = steps.qr(take_columns(heavy.matrix, order))
    Q, full = heavy.restore(Q), rank == n
    if m < n:
        return _truncated(steps, Q, R, order, rank, noise)
    Z = restore_rows(identity(A, n, n).expand(R.shape), order)
    plain = Decomposition(Q, R, Z, rank.to(A.dtype), torch.ones_like(Z[..., :1]))
    if may_look(A) and full.all():
        return plain
    pairs = zip(plain, _truncated(steps, Q, R, order, rank, noise), strict=True)
    return Decomposition(*(torch.where(full, X, Y) for X, Y in pairs))

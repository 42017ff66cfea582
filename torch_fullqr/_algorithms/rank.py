"""Rank decisions and the complete orthogonal decomposition, built from the kernels.

Ranks are 1 x 1 matrices with the dtype of A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import select
from .._backends.signatures import SOLVE, Shapes
from .._base.tolerances import BLOCKED_ERROR, LIKE_SIZE, rank_tolerance, underflow_tolerance
from .._rules.norms import column_norms, over
from .._rules.triangular import divide, identity, restore_rows, take_columns
from . import steps
from .weighted_rows import HeavyFirst, light_rows_matter

# Pivoting runs at the speed of matrix-vector products. From about this size a triangular inverse,
# which can prove that there is no need for it, costs less.
_CERTIFY_FROM = 48


class Decomposition(NamedTuple):
    """`A = Q T Z^H`, apart from what the rank leaves out.

    Q and Z have `min(m, n)` columns, of which `rank` are orthonormal and the rest zero. T is upper
    triangular and invertible, with a real diagonal.
    """

    Q: Tensor
    T: Tensor
    Z: Tensor
    rank: Tensor
    kept: Tensor  # (n, 1): 1 for columns of A that together span Q, and all ones at full rank


class _Rule(NamedTuple):
    """How the rank is decided."""

    noise: float
    rtol: float | None
    most: Tensor | None = None

    def pivots(self, A: Tensor, equilibrate: bool = True) -> steps.Pivots:
        """Only equilibrated pivoting makes the default rank independent of the scales."""
        found = steps.pivots(A, equilibrate and self.rtol is None, self.noise, self.rtol)
        return found._replace(rank=self.capped(found.rank))

    def after_blocked_qr(self) -> "_Rule":
        """For an R. A rank that it finds lower than this rule does must be decided on A itself."""
        return self._replace(noise=BLOCKED_ERROR * self.noise)

    def capped(self, rank: Tensor) -> Tensor:
        return rank if self.most is None else rank.real.minimum(self.most.real).to(rank.dtype)

    def certain(self, bound: Tensor, scale: Tensor, margin: float = 1) -> Tensor:
        """Whether the rank is full, if no singular value is below `bound * scale`."""
        above_noise = bound > 2 * margin * max(self.noise, self.rtol or 0)
        return above_noise & (bound * scale > margin * underflow_tolerance(scale.dtype))


def _largest_first(norms: Tensor) -> Tensor:
    """From the norms of A's columns, an order of them that makes the QR of `A^H` stable by rows."""
    return norms.squeeze(-2).argsort(dim=-1, descending=True, stable=True)


def _singular_value_bound(R: Tensor, scales: Tensor) -> Tensor:
    """A lower bound on the singular values of `R / scales`."""
    inverse = divide(identity(R, *R.shape[-2:]).mT, R / scales)
    return 1 / torch.linalg.matrix_norm(inverse, keepdim=True)


def _triangle_rank(R: Tensor, rule: _Rule) -> tuple[Tensor, Tensor]:
    """The rank, and a lower bound on the spread of the pivots."""
    n = R.shape[-1]
    if steps.may_look(R) and n >= _CERTIFY_FROM:
        norms = column_norms(R)
        largest = norms.amax(-1, keepdim=True)
        least = norms.amin(-1, keepdim=True) if rule.rtol is None else largest
        bound = _singular_value_bound(R, norms if rule.rtol is None else largest)
        if rule.certain(bound, least).all():
            return rule.capped(R.new_full(bound.shape, n)), bound * least / largest
    return rule.pivots(R)[1:]


def order_columns(A: Tensor, rtol: float | None) -> tuple[Tensor, Tensor]:
    """The Businger-Golub order of the columns, with dependent ones last, and the rank."""
    m, n = A.shape[-2:]
    rule = _Rule(rank_tolerance(A.dtype, max(m, n)), rtol)

    def directly() -> tuple[Tensor, Tensor]:
        order, rank, _ = rule.pivots(A, equilibrate=False)
        return order.unsqueeze(-1).to(A.dtype), rule.pivots(A).rank if rtol is None else rank

    if m < n or max(m - n, n) < _CERTIFY_FROM:
        return directly()
    R = steps.qr_for_rank(A, "r")[1]  # has the same pivots
    order, rank, _ = rule.pivots(R, equilibrate=False)
    order = order.unsqueeze(-1).to(A.dtype)
    if rtol is not None:
        return order, rank
    if not steps.may_look(A):
        return order, rule.pivots(R).rank
    doubtful = _triangle_rank(R, rule.after_blocked_qr())[0] != rank
    if not doubtful.any():
        return order, rank
    other_order, other_rank = directly()
    return other_order.where(doubtful, order), other_rank.where(doubtful, rank)


def _merge(use: Tensor, these: Decomposition, others: Decomposition) -> Decomposition:
    """A matrix takes the same route whatever its neighbours in the batch need."""
    return Decomposition(*(torch.where(use, X, Y) for X, Y in zip(these, others, strict=True)))


def _all_columns(Q: Tensor, T: Tensor, Z: Tensor, rank: Tensor) -> Decomposition:
    return Decomposition(Q, T, Z, rank, rank.new_ones(()).expand(*Z.shape[:-1], 1))


def _truncated(
    Q: Tensor, R: Tensor, order: Tensor, rank: Tensor, noise: float, by_rows: bool
) -> Decomposition:
    """From `A[:, order] = Q R`, at any rank. `by_rows` keeps the accuracy of light rows."""
    k, n = R.shape[-2:]
    dead = torch.arange(n, device=R.device) >= rank.real
    live, norms = ~dead[..., :k], column_norms(R)
    I = identity(R, k, k).expand(*R.shape[:-1], k)

    # R = L W, where L has the live columns at unit length and W says how all columns combine them.
    L = torch.where(live & live.mT, over(R[..., :k], norms[..., :k]), I)
    W = select.run(SOLVE, (I, L, I, torch.where(live.mT, R, 0), False, torch.inf))[0]
    # The noise in a large dependent column must not stand in for a small independent one.
    W = torch.where(dead, W.masked_fill(W.abs() <= noise * norms, 0), identity(R, k, n) * norms)

    # W^H = Z U, with sorted rows and pivoted columns (Cox and Higham 1998). Zero columns stay last.
    rows = _largest_first(column_norms(W))
    W_adjoint = take_columns(W, rows).mH
    columns = steps.largest_pivots_first(W_adjoint)
    Z, U = steps.qr(take_columns(W_adjoint, columns))
    core = steps.matmul(take_columns(L, columns), U.mH)
    if by_rows:
        columns = steps.largest_pivots_first(core)
        core, Z = take_columns(core, columns), take_columns(Z, columns)
    inner, T = steps.qr(core)
    return Decomposition(
        steps.matmul(Q, inner) * live,
        torch.where(live & live.mT, T, I),
        restore_rows(Z, order.gather(-1, rows)) * live,
        rank,
        restore_rows((~dead | (rank.real == k)).mT.to(R.dtype), order),
    )


def _pivoted(A: Tensor, rule: _Rule) -> tuple[Decomposition, Tensor]:
    """The decomposition of a matrix of any rank, and the spread of its pivots."""
    # Under an imposed rank some columns may be pure noise, which equilibration would magnify.
    order, rank, spread = rule.pivots(A, equilibrate=rule.most is None)
    return _truncated(*steps.qr(take_columns(A, order)), order, rank, rule.noise, False), spread


def _tall(A: Tensor, rule: _Rule) -> tuple[Decomposition, Tensor]:
    n = A.shape[-1]
    Q, R = steps.qr_for_rank(A)
    I, (rank, spread) = (
        identity(A, n, n).mT.expand(R.shape),
        _triangle_rank(R, rule.after_blocked_qr()),
    )
    full = rank.real == n
    if full.all():
        return _all_columns(Q, R, I, rank), spread
    inner = _merge(full, _all_columns(I, R, I, rank), _pivoted(R, rule)[0])
    found, doubtful = inner._replace(Q=steps.matmul(Q, inner.Q)), inner.rank != rank
    if not doubtful.any():
        return found, spread
    direct, direct_spread = _pivoted(A, rule)
    return _merge(doubtful, direct, found), direct_spread.where(doubtful, spread)


def _wide(A: Tensor, rule: _Rule) -> tuple[Decomposition, Tensor]:
    m, n = A.shape[-2:]
    if m < _CERTIFY_FROM or rule.most is not None:
        return _pivoted(A, rule)
    norms = column_norms(A)
    order, largest = _largest_first(norms), norms.amax(-1, keepdim=True)
    Z, U = steps.qr(take_columns(A, order).mH)
    bound = _singular_value_bound(U, largest)
    # A pivot is at least the least singular value over sqrt(n). Light columns need pivoting if they
    # hold a direction that the others lack.
    alike = (LIKE_SIZE * bound > 1) | (LIKE_SIZE * norms.amin(-1, keepdim=True) > largest)
    full = rule.after_blocked_qr().certain(bound, largest, n**0.5) & alike
    Q, rank = identity(A, m, m).flip(-1).expand(U.shape), A.new_full(full.shape, m)
    direct = _all_columns(Q, U.mH.flip(-2, -1), restore_rows(Z, order).flip(-1), rank)
    if full.all():
        return direct, torch.ones_like(bound)  # the rows are factored one by one, at any scale
    pivoted, spread = _pivoted(A, rule)
    return _merge(full, direct, pivoted), spread.masked_fill(full, 1)


def _by_rows(A: Tensor, rule: _Rule, rank: Tensor | None) -> Decomposition:
    """The decomposition of any matrix, accurate in each row. The default rank may be known."""
    (m, n), heavy = A.shape[-2:], HeavyFirst(A)
    same_pivots = heavy.for_pivoting()
    order, found, _ = rule.pivots(same_pivots, equilibrate=False)
    if rule.rtol is None and rule.most is None:
        found = found.real.minimum((rule.pivots(same_pivots).rank if rank is None else rank).real)
    Q, R = steps.qr(take_columns(heavy.matrix, order))
    Q, rank = heavy.restore(Q), found.to(A.dtype)
    if m < n:
        return _truncated(Q, R, order, rank, rule.noise, True)
    full = rank.real == n
    direct = _all_columns(Q, R, restore_rows(identity(A, n, n).expand(R.shape), order), rank)
    if steps.may_look(A) and full.all():
        return direct
    return _merge(full, direct, _truncated(Q, R, order, rank, rule.noise, True))


def decomposition_shapes(A: Tensor, *_: object) -> Shapes:
    """The last two sizes of each part of a `Decomposition`."""
    m, n = A.shape[-2:]
    k = min(m, n)
    return (m, k), (k, k), (n, k), (1, 1), (n, 1)


def decompose(A: Tensor, most: Tensor | None, rtol: float | None, rows: int) -> Decomposition:
    """The rank is at most `most`. If A stands for a taller matrix, `rows` has that one's height."""
    *batch, m, n = A.shape
    if A.numel() == 0:
        return Decomposition(*(A.new_zeros((*batch, *shape)) for shape in decomposition_shapes(A)))
    rule = _Rule(rank_tolerance(A.dtype, max(m, n, rows)), rtol, most)
    if not steps.may_look(A):
        return _by_rows(A, rule, None)
    plain, spread = (_tall if m >= n else _wide)(A, rule)

    # Heavy rows show as pivots of unlike size, unless `rtol` keeps what they have rounded to zero.
    weighted = LIKE_SIZE * spread < 1
    if rtol is not None:
        weighted |= plain.rank.real < min(m, n)
    if not weighted.any():
        return plain
    some = ... if weighted.all() else weighted[..., 0, 0].clone()
    lost = 0 if rtol is None else min(m, n) - plain.rank.real[some]
    weighted[some] = light_rows_matter(A[some], plain.Q[some], lost)
    return _merge(weighted, _by_rows(A, rule, plain.rank), plain) if weighted.any() else plain

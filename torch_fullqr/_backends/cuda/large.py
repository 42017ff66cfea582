"""The decomposition of a large matrix on a GPU, in a fixed number of launches and with no wait.

cuSOLVER factors it, and its triangle shows whether that is all it needs. Our kernels then pivot
only the matrices that are not regular. They have one block for each, so those take far longer.
"""

import torch
from torch import Tensor

from ..._base.tolerances import RankRule
from ..._base.tuning import CANDIDATE_ROWS
from ..._rules import reflectors
from ..._rules.norms import over
from ..._rules.triangular import identity, take_columns, top
from ..decomposition import Decomposition, HeavyFirst, slack_of
from ..portable import q_columns
from ..signatures import DECOMPOSE
from ..steps import Steps

# A block's workspace is several times its matrix, and is indexed by 32 bits.
_MOST_ENTRIES = 1 << 27


def fits(A: Tensor, as_it_is: bool = False) -> bool:
    """Whether a block can take the matrix, or else the triangle of a tall one."""
    m, n = A.shape[-2:]
    return (m if as_it_is else min(m, n + CANDIDATE_ROWS)) * n <= _MOST_ENTRIES


def _triangle(packed: Tensor) -> Tensor:
    return top(packed, packed.shape[-1]).triu()


def _qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """With LAPACK's own signs. `torch.orgqr` would loop over a batch."""
    packed, tau = torch.geqrf(A)
    Y, tau = reflectors.unpack(packed, tau.unsqueeze(-1)), tau.unsqueeze(-1)
    return q_columns(Y, reflectors.wy_factor(Y, tau), A.shape[-1]), _triangle(packed)


def singular_bounds(steps: Steps, R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Bounds of csrc/kernels/regular.h, the first as its reciprocal, each 1 x 1.

    They fail where squares leave the range.
    """
    norms = torch.linalg.vector_norm(R, dim=-2, keepdim=True)
    inverse = steps.divide(identity(R, *R.shape[-2:]).expand_as(R), over(R, norms))
    growth = torch.linalg.vector_norm(inverse, dim=(-2, -1), keepdim=True)
    least, largest = norms.aminmax(dim=-1, keepdim=True)
    return growth, least / growth, largest


def _is_regular(
    steps: Steps, R: Tensor, rows: Tensor, most: Tensor | None, rule: RankRule
) -> Tensor:
    """Its RegularityTest, but any light row that may matter fails. `rows` has their sizes."""
    (noise, rtol, underflow, like_size, _), n = rule.regular, R.shape[-1]
    growth, least, largest = singular_bounds(steps, R)
    lightest, heaviest = rows.unsqueeze(-1).aminmax(dim=-2, keepdim=True)
    spread = least / largest
    ratio = rtol * n**0.5
    balanced = (heaviest <= like_size * lightest) | (spread > 1 / like_size)
    if ratio:  # from this ratio on, the rows cannot matter
        balanced = spread > ratio if ratio >= 1 / like_size else balanced & (spread > ratio)
    regular = (growth < 1 / noise) & (least > underflow) & balanced
    return regular if most is None else regular & (most.real >= n)


def _either(
    regular: Tensor, plain: tuple[Tensor | int, ...], found: tuple[Tensor, ...]
) -> Decomposition:
    def either(X: Tensor | int, Y: Tensor) -> Tensor:
        return Y.masked_fill_(regular, X) if isinstance(X, int) else torch.where(regular, X, Y)

    return Decomposition(*map(either, plain, found))


def decompose(
    steps: Steps, A: Tensor, most: Tensor | None, slack: Tensor | None, rule: RankRule
) -> Decomposition:
    """As `decomposition.decompose`, for steps that can leave problems out."""
    assert steps.unless
    (m, n), k = A.shape[-2:], min(A.shape[-2:])
    if m < n:
        Z, R = _qr(A.mH)
        regular = _is_regular(steps, R, torch.linalg.vector_norm(A, torch.inf, -2), most, rule)
        # R^H is upper triangular from its last row and column to its first.
        plain = identity(A, k, k).flip(-1), R.mH.flip(-2, -1), Z.flip(-1), k, 1
        return _either(regular, plain, steps.unless(DECOMPOSE, (A, most, slack, rule), regular))
    heavy = HeavyFirst(steps, A)
    R = _triangle(torch.geqrf(heavy.matrix)[0])
    regular = _is_regular(steps, R, heavy.sizes, most, rule)
    slack = slack_of(A, rule) if slack is None else slack
    order, _ = steps.pivots(R, rule.noise, rule.rtol, slack=slack, done=regular)
    order = torch.arange(n, device=A.device).where(regular[..., 0], order)
    outer, R = _qr(take_columns(heavy.matrix, order))
    found = steps.unless(DECOMPOSE, (R, most, slack, rule), regular)
    I = identity(A, k, k)
    Q, T, Z, rank, kept = _either(regular, (I, R, I, k, 1), found)
    Z, kept = (
        torch.empty_like(X).scatter_(-2, order.unsqueeze(-1).expand(X.shape), X) for X in (Z, kept)
    )
    return Decomposition(heavy.restore(outer) @ Q, T, Z, rank, kept)

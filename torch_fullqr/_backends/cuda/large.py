"""The decomposition of a large matrix on a GPU, in a fixed number of launches and with no wait.

cuSOLVER factors it, and its triangle proves whether that is all it needs. Our kernels then pivot
only the matrices that fail the proof. They have one block for each, so those take far longer.
"""

import torch
from torch import Tensor

from ..._base.tolerances import RankRule
from ..._rules import reflectors
from ..._rules.norms import magnitudes, over
from ..._rules.triangular import identity, take_columns, top
from ..decomposition import Decomposition, HeavyFirst
from ..portable import q_columns
from ..signatures import DECOMPOSE
from ..steps import Steps

# A block's workspace is several times its matrix, and is indexed by 32 bits.
_MOST_ENTRIES = 1 << 27


def fits(A: Tensor, as_it_is: bool = False) -> bool:
    """Whether a block can take the matrix, or else the triangle of a tall one."""
    m, n = A.shape[-2:]
    return (m if as_it_is else min(m, n + 1024)) * n <= _MOST_ENTRIES


def _triangle(packed: Tensor) -> Tensor:
    return top(packed, packed.shape[-1]).triu()


def _qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """With LAPACK's own signs. `torch.orgqr` would loop over a batch."""
    packed, tau = torch.geqrf(A)
    Y, tau = reflectors.unpack(packed, tau.unsqueeze(-1)), tau.unsqueeze(-1)
    return q_columns(Y, reflectors.wy_factor(Y, tau), A.shape[-1]), _triangle(packed)


def singular_bounds(steps: Steps, R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Bounds of csrc/kernels/proof.h, each 1 x 1. They fail where squares leave the range."""
    norms = torch.linalg.vector_norm(R, dim=-2, keepdim=True)
    inverse = steps.divide(identity(R, *R.shape[-2:]).expand_as(R), over(R, norms))
    bound = torch.linalg.vector_norm(inverse, dim=(-2, -1), keepdim=True).reciprocal()
    least, largest = norms.aminmax(dim=-1, keepdim=True)
    return bound, least * bound, largest


def _is_proven(
    steps: Steps, R: Tensor, rows: Tensor, most: Tensor | None, rule: RankRule
) -> Tensor:
    """Its FullRankTest, but any light row that may matter fails. `rows` has their sizes."""
    (noise, rtol, underflow, like_size), n = rule.proof, R.shape[-1]
    equilibrated, least, largest = singular_bounds(steps, R)
    lightest, heaviest = rows.unsqueeze(-1).aminmax(dim=-2, keepdim=True)
    ratio = rtol * n**0.5
    ratios = torch.where(heaviest > like_size * lightest, max(1 / like_size, ratio), ratio)
    proven = (equilibrated > noise) & (least > (ratios * largest).clamp(min=underflow))
    return proven if most is None else proven & (most.real >= n)


def _either(
    proven: Tensor, plain: tuple[Tensor | int, ...], found: tuple[Tensor, ...]
) -> Decomposition:
    return Decomposition(*(torch.where(proven, X, Y) for X, Y in zip(plain, found, strict=True)))


def decompose(steps: Steps, A: Tensor, most: Tensor | None, rule: RankRule) -> Decomposition:
    """As `decomposition.decompose`, for steps that can leave problems out."""
    assert steps.unless
    (m, n), k = A.shape[-2:], min(A.shape[-2:])
    I = identity(A, k, k)
    if m < n:
        Z, R = _qr(A.mH)
        proven = _is_proven(steps, R, magnitudes(A).amax(-2), most, rule)
        # R^H is upper triangular from its last row and column to its first.
        plain = I.flip(-1), R.mH.flip(-2, -1), Z.flip(-1), k, 1
        return _either(proven, plain, steps.unless(DECOMPOSE, (A, most, rule), proven))
    heavy = HeavyFirst(steps, A)
    R = _triangle(torch.geqrf(heavy.matrix)[0])
    proven = _is_proven(steps, R, heavy.sizes, most, rule)
    order, _ = steps.pivots(R, rule.noise, None if rule.rtol < 0 else rule.rtol, done=proven)
    order = torch.arange(n, device=A.device).where(proven[..., 0], order)
    outer, R = _qr(take_columns(heavy.matrix, order))
    found = steps.unless(DECOMPOSE, (R, most, rule), proven)
    Q, T, Z, rank, kept = _either(proven, (I, R, I, k, 1), found)
    Z, kept = (
        torch.empty_like(X).scatter_(-2, order.unsqueeze(-1).expand(X.shape), X) for X in (Z, kept)
    )
    return Decomposition(heavy.restore(outer) @ Q, T, Z, rank, kept)

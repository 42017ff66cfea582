"""QR with LAPACK's signs, also at the columns whose reflector it skips."""

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._autograd.factorizations import QR, Geqrf
from .._base.torch_private import is_free_to_read
from .explicit import negated

_MKL = torch.backends.mkl.is_available()


def _has_no_zero(A: Tensor) -> bool:
    if is_dynamo_compiling() or not is_free_to_read(A):
        return False
    parts = torch.view_as_real(A) if A.is_complex() else A
    return parts.count_nonzero().item() == parts.numel()


def factor_as_lapack(A: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """`explicit.factor`, with the reflectors undone that LAPACK would have skipped.

    Each of those only negates a column of Q and a row of R, so the derivatives carry over.
    """
    # Without zeros in A only a cancellation skips one, and then rounding picks LAPACK's sign too.
    if _has_no_zero(A):
        Q, R, _ = QR.call(A, mode)
        return Q, R
    if _MKL and A.is_cpu:
        A = A + 0  # turns -0 into 0, as MKL takes either for a positive pivot
    Q, R, _ = QR.call(A, mode)
    packed, tau = Geqrf.call(A.detach())
    k = tau.shape[-2]
    skipped = (tau.squeeze(-1) == 2) & (packed[..., :k].tril(-1) == 0).all(-2)
    return negated(Q, R, skipped, mode)

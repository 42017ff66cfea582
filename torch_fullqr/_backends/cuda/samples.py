"""Well-conditioned problems for every CUDA kernel, and their comparison with the portable path."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.tolerances import pivot_tolerance, rank_rule
from .. import portable, signatures
from ..signatures import Kernel

Sample = tuple[Kernel, tuple[Any, ...]]
_REFERENCE = portable.PATHS["portable"]
# Of the largest entry, in units of epsilon. The two paths sum in different orders.
_AGREEMENT = 100


def samples(dtype: torch.dtype, batch: int, m: int, n: int) -> Iterator[Sample]:
    """Arguments on the CPU for each form of each kernel, around matrices of m x n."""
    generator = torch.Generator().manual_seed(0)  # leaves the user's random numbers alone
    k, tolerance = min(m, n), pivot_tolerance(dtype)

    def random(rows: int, columns: int) -> Tensor:
        return torch.randn(batch, rows, columns, generator=generator, dtype=dtype, device="cpu")

    def cotangent(X: Tensor) -> Tensor:
        return random(*X.shape[-2:])

    # The singular values lie between about 1 and 3, and no pivot is near a change of sign.
    A = random(m, n) / (2 * max(m, n) ** 0.5) + 2 * torch.eye(m, n, dtype=dtype, device="cpu")
    yield signatures.QR, (A, "r")
    for mode in ("reduced", "complete"):
        Q, R, LU = _REFERENCE["qr"](A, mode)
        yield signatures.QR, (A, mode)
        yield signatures.QR_PULLBACK, (Q, R, LU, cotangent(Q), cotangent(R), tolerance)
    yield signatures.QR_PULLBACK, (Q, R, LU, cotangent(Q), None, tolerance)
    yield signatures.QR_PULLBACK, (Q, R, LU, None, cotangent(R), tolerance)
    # A zero column makes a pivot that is dropped.
    Q0, R0, LU0 = _REFERENCE["qr"](A * (torch.arange(n, device="cpu") > 0), "complete")
    yield signatures.QR_PULLBACK, (Q0, R0, LU0, cotangent(Q), cotangent(R), tolerance)

    packed, tau = _REFERENCE["geqrf"](A)
    yield signatures.GEQRF, (A,)
    yield signatures.GEQRF_PULLBACK, (packed, tau, cotangent(packed), cotangent(tau), tolerance)
    yield signatures.WY_FACTOR, (packed, tau)
    yield signatures.REFLECT, (packed, tau, None, False, True)
    yield signatures.REFLECT_PULLBACK, (packed, tau, None, random(m, k), False)
    for adjoint in (False, True):
        yield signatures.REFLECT, (packed, tau, random(m, 2), adjoint, False)
        yield signatures.REFLECT_PULLBACK, (packed, tau, random(m, 2), random(m, 2), adjoint)
    yield signatures.MATMUL, (A, random(n, 2))
    for lower in (False, True):
        yield signatures.SUBSTITUTE, (random(m, k), A[..., :k, :k], lower, lower)

    # A square Q would leave a residual that is all rounding error, so it is halved.
    for adjoint, like_size in ((False, torch.inf), (True, 0.0)):
        factors = Q[..., :k] / 2, R[..., :k, :k], random(n, k)
        yield signatures.SOLVE, (*factors, random(m, 2), adjoint, like_size)
        X, residual = random(n, 2), random(m, 2)
        G_X = None if adjoint else cotangent(X)
        options = adjoint, like_size, True
        yield signatures.SOLVE_PULLBACK, (*factors, X, residual, G_X, cotangent(residual), *options)
    # A repeated column has its norm computed afresh, and lowers the rank.
    B = random(m, n)
    yield signatures.PIVOTS, (B, False, 0.0, 1e-4, 0.0)
    yield signatures.PIVOTS, (torch.cat([B[..., :-1], B[..., :1]], -1), True, 1e-4, 0.0, 0.0)
    # Full rank, and then a zero column and a heavy row, which take every other route.
    yield signatures.DECOMPOSE, (A, None, *rank_rule(dtype, m, n, None))
    weights = torch.where(torch.arange(m, device="cpu") == m - 1, 1024, 1).unsqueeze(-1)
    most = A.new_full((batch, 1, 1), k)
    deficient = weights * A * (torch.arange(n, device="cpu") > 0)
    yield signatures.DECOMPOSE, (deficient, most, *rank_rule(dtype, m, n, 0.0))


def _invariants(Q: Tensor, T: Tensor, Z: Tensor, rank: Tensor, kept: Tensor) -> Sequence[Tensor]:
    """What all complete orthogonal decompositions of a matrix have in common."""
    return Q @ T.triu() @ Z.mH, Q.mH @ Q, Z.mH @ Z, rank, kept.sum(-2)


def mismatch(kernel: Kernel, arguments: Sequence[Any], results: Sequence[Tensor]) -> str | None:
    """How a kernel's results differ from those of the portable path, if they do."""
    expected: Sequence[Tensor] = _REFERENCE[kernel.name](*arguments)
    if kernel is signatures.DECOMPOSE:
        results, expected = _invariants(*(X.cpu() for X in results)), _invariants(*expected)
    for position, (result, reference) in enumerate(zip(results, expected, strict=True)):
        if reference.numel() == 0:
            continue
        error = (result.cpu() - reference).abs().max().item()
        bound = _AGREEMENT * torch.finfo(reference.dtype).eps * reference.abs().max().item()
        if not error <= bound:
            return f"output {position} is off by {error:.1e}, where rounding allows {bound:.1e}"
    return None

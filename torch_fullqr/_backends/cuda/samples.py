"""Well-conditioned problems for every CUDA kernel, and their comparison with the portable path."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.tolerances import pivot_tolerance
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

    # A square Q would leave a residual that is all rounding error, so it is halved.
    for adjoint, like_size in ((False, torch.inf), (True, 0.0)):
        factors = Q[..., :k] / 2, R[..., :k, :k], random(n, k)
        yield signatures.SOLVE, (*factors, random(m, 2), adjoint, like_size)
    # A repeated column has its norm computed afresh, and lowers the rank.
    B = random(m, n)
    yield signatures.PIVOTS, (B, False, 0.0, 1e-4, 0.0)
    yield signatures.PIVOTS, (torch.cat([B[..., :-1], B[..., :1]], -1), True, 1e-4, 0.0, 0.0)


def mismatch(kernel: Kernel, arguments: Sequence[Any], results: Sequence[Tensor]) -> str | None:
    """How a kernel's results differ from those of the portable path, if they do."""
    expected = _REFERENCE[kernel.name](*arguments)
    for position, (result, reference) in enumerate(zip(results, expected, strict=True)):
        if reference.numel() == 0:
            continue
        error = (result.cpu() - reference).abs().max().item()
        bound = _AGREEMENT * torch.finfo(reference.dtype).eps * reference.abs().max().item()
        if not error <= bound:
            return f"output {position} is off by {error:.1e}, where rounding allows {bound:.1e}"
    return None

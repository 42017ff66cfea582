"""Known-answer tests of the CUDA kernels: well-conditioned problems, solved on the CPU too."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.tolerances import LIKE_SIZE, pivot_tolerance, rank_rule
from .. import native, portable, signatures
from ..kernel import Kernel
from ..signatures import Signs

Sample = tuple[Kernel, tuple[Any, ...]]
_REFERENCE = portable.PATHS["portable"]
# Of the largest entry, in units of epsilon. The two paths sum in different orders.
_AGREEMENT = 100
_STRIDING_BATCH = 1 << 18  # 256 multiprocessors, with 32 blocks of 32 teams


def samples(dtype: torch.dtype, batch: int, m: int, n: int) -> Iterator[Sample]:
    """Arguments on the CPU for each form of each portable kernel, around matrices of m x n."""
    generator = torch.Generator().manual_seed(0)  # leaves the user's random numbers alone
    k, tolerance = min(m, n), pivot_tolerance(dtype)

    def random(rows: int, columns: int) -> Tensor:
        return torch.randn(batch, rows, columns, generator=generator, dtype=dtype, device="cpu")

    def cotangent(X: Tensor) -> Tensor:
        return random(*X.shape[-2:])

    # The singular values lie between about 1 and 3, and no pivot is near a change of sign.
    A = random(m, n) / (2 * max(m, n) ** 0.5) + 2 * torch.eye(m, n, dtype=dtype, device="cpu")
    yield signatures.QR, (A, "r", Signs.SMOOTH)
    for mode in ("reduced", "complete"):
        Q, R, LU = _REFERENCE["qr"](A, mode, Signs.SMOOTH)
        yield signatures.QR, (A, mode, Signs.SMOOTH)
        yield signatures.QR_PULLBACK, (Q, R, LU, cotangent(Q), cotangent(R), tolerance)
    yield signatures.QR_PULLBACK, (Q, R, LU, cotangent(Q), None, tolerance)
    yield signatures.QR_PULLBACK, (Q, R, LU, None, cotangent(R), tolerance)
    # A zero column has a reflector to undo, and makes a pivot that is dropped.
    with_zeros = A * (torch.arange(n, device="cpu") > 0), "complete", Signs.MKL
    yield signatures.QR, with_zeros
    Q0, R0, LU0 = _REFERENCE["qr"](*with_zeros)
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

    # A square Q would leave a residual that is all rounding error, so it loses a column.
    partial_Q = Q[..., :k] * (torch.arange(k, device="cpu") < m - 1)
    for adjoint, like_size in ((False, torch.inf), (True, 0.0)):
        factors = partial_Q, R[..., :k, :k], random(n, k)
        yield signatures.SOLVE, (*factors, random(m, 2), adjoint, like_size)
        X, residual = random(n, 2), random(m, 2)
        G_X = None if adjoint else cotangent(X)
        options = adjoint, like_size, True
        yield signatures.SOLVE_PULLBACK, (*factors, X, residual, G_X, cotangent(residual), *options)
    # A repeated column has its norm computed afresh, and lowers the rank.
    B = random(m, n)
    yield signatures.PIVOTS, (B, None, False, 0.0, 1e-4, 0.0)
    yield (
        signatures.PIVOTS,
        (
            torch.cat([B[..., :-1], B[..., :1]], -1),
            B.new_full((batch, 1, 1), 2),
            True,
            1e-4,
            0.0,
            0.0,
        ),
    )
    # Full rank, and then a zero column and a heavy row, which take every other route.
    yield signatures.DECOMPOSE, (A, None, None, rank_rule(dtype, m, n, None))
    weights = torch.where(torch.arange(m, device="cpu") == m - 1, 1024, 1).unsqueeze(-1)
    most = A.new_full((batch, 1, 1), k)
    deficient = weights * A * (torch.arange(n, device="cpu") > 0)
    yield signatures.DECOMPOSE, (deficient, most, None, rank_rule(dtype, m, n, 0.0))


def _solvers(dtype: torch.dtype, m: int, n: int) -> Iterator[Sample]:
    """Arguments for the kernels of whole solvers. The portable path has no such kernels."""
    _, (A, *_) = next(samples(dtype, 3, m, n))
    b, G, rule = A.cos()[..., :2], A.sin()[..., :n, :2], rank_rule(dtype, m, n, None)
    yield signatures.NORMS, (A,)
    for M in (A, A * (torch.arange(n, device="cpu") > 0)):
        for adjoint, (B, G_X) in enumerate([(b, G), (G, b)]):
            arguments = M, B, None, rule, bool(adjoint), True, True, False
            yield signatures.LEAST_SQUARES, arguments
            X, r, _, _, regular, factors, _ = _on_the_cpu(signatures.LEAST_SQUARES, arguments)
            cotangents = G_X, B.sin(), B[..., 0, :]
            options = bool(adjoint), LIKE_SIZE, True
            yield signatures.LEAST_SQUARES_PULLBACK, (factors, regular, X, r, *cotangents, *options)
    wide_rule = rank_rule(dtype, n, m, None)
    yield signatures.NULL_SPACE, (A.mT, wide_rule, n)
    yield signatures.NULL_SPACE_PULLBACK, (A.mT, A.new_ones(3, m, m - n), wide_rule)
    # The constraint opposes the data, so that its multiplier is not a small difference.
    # The first row would leave a pivot entry of zero, whose sign rounding decides.
    system = A, A[..., -1:, :], b, None, -b[..., -1:, :], rule.regular, True
    yield signatures.AUGMENTED, system
    r, x, l, _, _, factors = _on_the_cpu(signatures.AUGMENTED, system)
    yield signatures.AUGMENTED_PULLBACK, (factors, r, x, l, b, G, None, None, True, True)
    yield signatures.AUGMENTED_PUSHFORWARD, (factors, r, x, l, A.cos(), None, b, G, None, m, 1)


def solver_samples(dtype: torch.dtype, m: int, n: int) -> Iterator[Sample]:
    """For a tall shape of two columns or more. Without the CPU kernels to compare with, none."""
    return _solvers(dtype, m, n) if native.extension else iter(())


def for_self_check(dtype: torch.dtype) -> Iterator[Sample]:
    """Problems that reach every kernel but those of fitting, and every kind of launch."""
    for shape in ((3, 2), (33, 8)):  # for a part of a warp, and for a block of several
        yield from samples(dtype, 3, *shape)
        yield from solver_samples(dtype, *shape)
    # Workspaces of 64 KiB, for which a block must opt in, and of more than any device has.
    for size in (64 << 10, 320 << 10):
        yield next(samples(dtype, 1, size // (16 * dtype.itemsize), 16))
    # More problems than the grid of any device has teams.
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(_STRIDING_BATCH, 1, 1, generator=generator, dtype=dtype, device="cpu")
    yield signatures.MATMUL, (A, A)


def _on_the_cpu(kernel: Kernel, arguments: Sequence[Any]) -> tuple[Tensor, ...]:
    widest = next(iter(native.INSTRUCTION_SETS))
    return native.prepare(kernel, arguments, "columns", widest, 1)(arguments)


def _invariants(Q: Tensor, T: Tensor, Z: Tensor, rank: Tensor, kept: Tensor) -> Sequence[Tensor]:
    """What all complete orthogonal decompositions of a matrix have in common."""
    return Q @ T.triu() @ Z.mH, Q.mH @ Q, Z.mH @ Z, rank, kept.sum(-2)


def mismatch(kernel: Kernel, arguments: Sequence[Any], results: Sequence[Tensor]) -> str | None:
    """How a kernel's results differ from those on the CPU, if they do."""
    expected: Sequence[Tensor] = (
        _on_the_cpu(kernel, arguments) if kernel.only else _REFERENCE[kernel.name](*arguments)
    )
    results, expected = results[: len(kernel.outputs)], expected[: len(kernel.outputs)]
    if kernel is signatures.LEAST_SQUARES:  # a decomposition has free signs
        results, expected = results[:5], expected[:5]
    if kernel is signatures.DECOMPOSE:
        results, expected = _invariants(*(X.cpu() for X in results)), _invariants(*expected)
    for position, (result, reference) in enumerate(zip(results, expected, strict=True)):
        if reference is None or reference.numel() == 0:
            continue
        error = (result.cpu() - reference).abs().max().item()
        bound = _AGREEMENT * torch.finfo(arguments[0].dtype).eps * reference.abs().max().item()
        if not error <= bound:
            return f"output {position} is off by {error:.1e}, where rounding allows {bound:.1e}"
    return None

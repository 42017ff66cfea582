"""Least squares with the rank rules and the results of torch's LAPACK drivers."""

from cmath import isfinite
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import lstsq as torch_lstsq
from torch.linalg import pinv as torch_pinv
from torch.linalg import svdvals

from .._autograd.arithmetic import matmul
from .._autograd.general import as_integers
from .._autograd.least_squares import LeastSquares
from .._autograd.operator import Operator, Optionals, Tensors
from .._backends.kernel import NOTHING, Kernel, Shapes
from .._backends.least_squares import Options, Results
from .._base.arguments import KERNEL_DTYPES, broadcast, real_dtype
from .._base.precision import full_precision
from .._base.torch_private import is_free_to_read
from .._rules.least_squares import Solver, solve_pullback, solve_pushforward
from .._rules.norms import squared_norms
from .system import shaped_squares

DRIVERS = ("gelsy", "gelsd", "gels", "gelss")
_BY_SVD = ("gelsd", "gelss")
EPS = {dtype: torch.finfo(dtype).eps for dtype in KERNEL_DTYPES}


def safe_rtol(A: Tensor, rcond: float | None) -> float:
    """A ratio of singular values above which torch's SVD finds full rank.

    The margin is for its rounding, and for the eps that LAPACK puts for an `rcond` up to zero.
    """
    eps = EPS[A.dtype]
    return (eps * max(A.shape[-2:]) if rcond is None else max(rcond, 0)) + 4 * eps


def _paired(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor, bool] | None:
    """Matrices with one batch shape, and whether B held vectors. None if torch refuses them."""
    rows = A.shape[:-1]
    if B.shape == rows:
        return A, B.unsqueeze(-1), True
    if B.shape[:-1] == rows:
        return A, B, False
    if B.ndim != A.ndim or B.shape[-2] != rows[-1]:
        return None
    try:
        A, B = broadcast("lstsq", A=A, B=B)
    except ValueError:
        return None
    return A, B, False


def if_regular(A: Tensor, B: Tensor, rtol: float, adjoint: bool = False) -> Results | None:
    """The operator's results, if every matrix is seen to have full rank under `rtol`."""
    if not (is_free_to_read(A) and is_free_to_read(B) and A.numel() and B.numel()):
        return None
    options = Options(rtol, adjoint=adjoint, with_residual=True, keep=True)
    found = Results(*LeastSquares.call(A, B, None, None, *options))
    return found if found.regular.all() else None


def at_full_rank(A: Tensor, B: Tensor, rcond: float | None, driver: str) -> Tensors | None:
    """torch's four results, or None unless the driver is sure to find full rank."""
    if not (is_free_to_read(A) and is_free_to_read(B)) or (pair := _paired(A, B)) is None:
        return None
    shape = A.shape
    m, n = shape[-2], shape[-1]
    rtol = safe_rtol(A, 0 if driver == "gels" else rcond)
    if (found := if_regular(pair[0], pair[1], rtol)) is None:
        return None
    X, row = found.X, found.squares.unsqueeze(-2)
    if not isfinite(X.sum().item()):  # torch raises at a NaN in B
        return None
    real = real_dtype(A.dtype)
    if driver == "gels":
        rank = A.new_empty(0, dtype=torch.int64)
    else:
        rank = A.new_full(shape[:-2], min(m, n), dtype=torch.int64)
    return (
        X.squeeze(-1) if pair[2] else X,
        shaped_squares(row, False, real)
        if m > n and driver != "gelsy"
        else A.new_empty(0, dtype=real),
        rank,
        svdvals(A.detach()) if driver in _BY_SVD else A.new_empty(0, dtype=real),
    )


def _shapes(A: Tensor, B: Tensor, rcond: float | None, driver: str) -> Shapes:
    m, n = A.shape[-2:]
    rank = NOTHING if driver == "gels" else (1, 1)
    return (n, B.shape[-1]), rank, (min(m, n), 1) if driver in _BY_SVD else NOTHING


def _by_pinv(A: Tensor) -> Solver:
    def solve(M: Tensor, inverse: Tensor, B: Tensor) -> Tensors:
        X = matmul(inverse, B)
        return X, B - matmul(M, X)

    P, one = torch_pinv(A), A.real.new_ones(())
    return Solver(partial(solve, A, P), partial(solve, A.mH, P.mH), matmul, one)


class Driver(Operator):
    """`A, B, rcond, driver -> X, rank, singular values`, since torch cannot compile its own.

    The derivatives are torch's: those of `pinv(A) @ B` at constant rank.
    """

    kernel = Kernel(
        "linalg_lstsq",
        "Tensor A, Tensor B, float? rcond, str driver",
        "X, rank, singular_values",
        _shapes,
    )
    waits = True  # torch reads the solver's error code

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, B, rcond, driver = arguments
        A, B = A.detach(), B.detach()
        with full_precision():
            found = at_full_rank(A, B, rcond, driver) or torch_lstsq(A, B, rcond, driver=driver)
        outputs = cls.kernel.allocate((A, B, rcond, driver))
        for output, value in zip(outputs, (found[0], *found[2:]), strict=True):
            output.copy_(value.reshape(output.shape))
        return tuple(output.detach() for output in outputs)

    @classmethod
    def setup_context(cls, ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        super().setup_context(ctx, inputs, output)
        ctx.mark_non_differentiable(*output[1:])

    @classmethod
    def pullback(cls, saved: Sequence[Any], cotangents: Optionals, _: Sequence[bool]) -> Optionals:
        (A, B, *_options), G = saved, cotangents[0]
        if G is None:
            return ()
        solver = _by_pinv(A)
        X, residual = solver.solve(B)
        return solve_pullback(solver, X, residual, G, None, True)

    @classmethod
    def pushforward(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        solver = _by_pinv(saved[0])
        X, residual = solver.solve(saved[1])
        return solve_pushforward(solver, X, residual, tangents[0], tangents[1])[0], None, None


def in_graph(A: Tensor, B: Tensor, rcond: float | None, driver: str) -> Tensors | None:
    """torch's four results, with the shapes that they have at full rank. None for bad shapes."""
    if (pair := _paired(A, B)) is None:
        return None
    X, rank, values = Driver.call(pair[0], pair[1], rcond, driver)
    real = real_dtype(A.dtype)
    own = tuple(slice(size) for size in A.shape[:-2])  # these two do not broadcast with B
    has_residuals = A.shape[-2] > A.shape[-1] and driver != "gelsy"
    return (
        X.squeeze(-1) if pair[2] else X,
        squared_norms(matmul(pair[0], X) - pair[1])
        if has_residuals
        else A.new_empty(0, dtype=real),
        A.new_empty(0, dtype=torch.int64)
        if driver == "gels"
        else as_integers(rank)[..., 0][own].contiguous(),
        values.real[..., 0][own].contiguous() if driver in _BY_SVD else A.new_empty(0, dtype=real),
    )

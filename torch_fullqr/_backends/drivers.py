"""The operator `linalg_least_squares` on plain tensors: the kernel, then torch for the rest.

A matrix is regular here if torch's driver is sure to find that it has full rank.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from math import isfinite, log
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.linalg import lstsq, pinv, svdvals, vector_norm  # bound before any `install`

from .._base import tuning
from .._base.precision import full_precision
from .._base.tolerances import PROBES, RankRule, driver_rtol, rank_rule
from .._base.torch_private import (
    beneath,
    forward_mode_active,
    is_plain,
    outside_transforms,
    transform_active,
)
from .._rules.norms import squared_norms
from .._rules.triangular import identity, pad, top
from . import native, select
from .availability import can_launch
from .kernel import Kernel, Shapes
from .row_blocks import block_count, shorten
from .signatures import GEQRF, LEAST_SQUARES, REFLECT, least_squares_state
from .steps import Steps

DRIVERS = ("gelsy", "gelsd", "gels", "gelss")
BY_SVD = ("gelsd", "gelss")


class Results(NamedTuple):
    """The last two are the state of `least_squares`, with factors only for regular matrices."""

    X: Tensor
    residual: Any  # only with the state
    squares: Any  # only with B or the state
    rank: Any  # only from a driver that finds it
    singular_values: Any  # likewise
    regular: Any
    factors: Any


def _shapes(A: Tensor, B: Tensor | None, rcond: Any, driver: str | None, keep: bool) -> Shapes:
    m, n = A.shape[-2:]
    k = torch.sym_min(m, n)
    m, n, *sides = (k, torch.sym_max(m, n), k) if B is None else (m, n, *B.shape[A.ndim - 1 :])
    rank, values = None if driver in (None, "gels") else (), (k,) if driver in BY_SVD else None
    state = least_squares_state(A, keep, False)[:2]
    squares = tuple(sides) if keep or B is not None else None
    return (n, *sides), (m, *sides) if keep else None, squares, rank, values, *state


# Without B and a driver, X is the pseudo-inverse of A if that is wide, and else of its adjoint. The
# right-hand side is then the smaller identity.
SIGNATURE = Kernel(
    "linalg_least_squares",
    "Tensor A, Tensor? B, float? rcond, str? driver, bool keep",
    "X, residual, real squares, int64 rank, real singular_values, regular, factors",
    _shapes,
)


def is_for_torch(A: Any, B: Any) -> bool:
    """Whether torch's own `lstsq` is the quicker, and nothing needs the operator.

    On the CPU that is one small system with one right-hand side, if no derivative follows.
    """
    if is_dynamo_compiling() or type(A) is not Tensor or type(B) is not Tensor:
        return False
    if not A.is_cpu:
        return is_plain((A, B))
    return (
        not (A.requires_grad or B.requires_grad or transform_active())
        and A.ndim > 1
        and A.numel() <= tuning.SMALL_LSTSQ
        and B.numel() == A.shape[-2]
        and not forward_mode_active()
    )


def suits_pinv(A: Tensor) -> bool:
    """Whether the operator gives torch's `pinv`, whose dtype autocast would lower."""
    return A.is_cpu and not torch.is_autocast_enabled("cpu")


def lacks_rank(rank: Tensor, full: int) -> bool:
    """Whether some matrix is seen to have less than `full` rank. A graph sees nothing."""
    if is_dynamo_compiling() or (ranks := beneath(rank)) is None:
        return False
    if ranks.ndim == 0:
        return ranks.item() < full
    with outside_transforms():
        return bool((ranks < full).any())


def is_adjoint(A: Tensor, B: Tensor | None) -> bool:
    """Whether the system's matrix is the adjoint of A."""
    return B is None and bool(A.shape[-2] >= A.shape[-1])


class _Test(NamedTuple):
    """How regular matrices are told."""

    rule: RankRule  # for the kernel
    condition: float | None = None  # if the kernel leaves that to a look at R: the most allowed


def _test(A: Tensor, rcond: float | None, driver: str | None) -> _Test | None:
    """None if hardly any matrix could pass."""
    dtype, (m, n) = A.dtype, A.shape[-2:]
    k, rtol = min(m, n), driver_rtol(dtype, max(m, n), 0 if driver == "gels" else rcond)
    # gelsy judges a wide matrix by its pivot columns. The others see what its adjoint has.
    by_pivots = driver == "gelsy" and m < n
    rule = rank_rule(dtype, *((m, n) if by_pivots else (max(m, n), k)), rtol)._replace(rtol=0.0)
    strict = rule.regular
    lenient = rule._replace(regular=strict._replace(noise=rule.noise, rtol=0.0))
    if driver == "gels":  # which decides no rank, and fails only at a singular matrix
        return _Test(lenient)
    if strict.rtol * k**1.5 < tuning.LOOK_FROM_RTOL or A.numel() * k < tuning.LOOK_FROM_WORK:
        return _Test(rule) if strict.rtol * k < 1 else None
    if by_pivots:  # what the columns of the largest volume may lose (Gu and Eisenstat 1996)
        rtol *= (1 + m * (n - m)) ** 0.5
    condition = 1 / max(rtol, rule.noise * rule.blocked_error)
    return _Test(lenient, condition) if condition > tuning.LEAST_CONDITION else None


@lru_cache(maxsize=8)
def _probes(n: int, dtype: torch.dtype) -> Tensor:
    random = torch.Generator().manual_seed(0)
    return torch.randn(PROBES, n, generator=random, dtype=dtype.to_real(), device="cpu").to(dtype)


def _is_conditioned(R: Tensor, candidates: Tensor, condition: float) -> Tensor:
    """Which `candidates` are sure to have less than this condition number, in O(n^2).

    t steps of the power method multiply the `PROBES` by at least the t-th power of a norm, so each
    step bounds the norms of R and of its inverse more sharply (Dixon 1983).
    """
    steps, limit, R = Steps(select.run), log(condition), R / R[..., :1, :1]
    U = V = _probes(R.shape[-1], R.dtype).expand(*R.shape[:-2], -1, -1)
    passed, total = torch.zeros_like(candidates), R.real.new_zeros(())
    for step in range(1, tuning.LOOK_STEPS + 1):
        adjoint = step % 2 == 0
        U, V = steps.matmul(U, R.mH if adjoint else R), steps.divide(V, R, adjoint)
        u, v = (vector_norm(M, dim=(-2, -1), keepdim=True) for M in (U, V))
        U, V, growth = U / u, V / v, (u * v).log()
        total = total + growth
        passed |= candidates & (total < step * limit)
        # From unit probes, the growth is a lower bound.
        candidates = candidates & ~passed & (step == 1 or growth < limit)
        if not candidates.any():
            break
    return passed


def _unit(A: Tensor) -> Tensor:
    k = min(A.shape[-2:])
    return identity(A, k, k) if A.ndim == 2 else identity(A, k, k).expand(*A.shape[:-2], k, k)


def _for_reduced(A: Tensor, rcond: float | None) -> float | None:
    """The `rcond` for what our QR leaves of A. None if its rounding could then pass for rank."""
    default = torch.finfo(A.dtype).eps * max(A.shape[-2:])
    return default if rcond is None else rcond if rcond >= default else None


def _is_long(A: Tensor, ratio: int) -> bool:
    """Whether a QR is most of the work, and that is more than the cost of a few calls."""
    k, longer = sorted(A.shape[-2:])
    return longer >= ratio * k and longer * k * k >= tuning.MUCH_WORK


def _solved(A: Tensor, B: Tensor | None, rcond: Any, driver: str | None) -> Sequence[Any]:
    """torch's four results. Only the first is there without B."""
    if B is not None:
        return lstsq(A, B, rcond, driver=driver)
    inverse = pinv(A, rtol=rcond)
    return inverse.mH if is_adjoint(A, B) else inverse, None, None, None


def _solved_by_triangle(A: Tensor, B: Any, rcond: Any, driver: str | None) -> Sequence[Any] | None:
    """The same from our QR of a long matrix, which wins back the time of the failed attempt."""
    m, n = A.shape[-2:]
    k, longer, rcond = min(m, n), max(m, n), _for_reduced(A, rcond)
    if rcond is None or not _is_long(A, tuning.LONG_RATIO):
        return None
    # An SVD starts with a plain QR anyway. The other two drivers would only repeat ours.
    if driver in ("gels", "gelsy") or not (A.is_cpu and can_launch(A, B)):
        return None
    packed, tau = select.run(GEQRF, (A.mH.resolve_conj() if m < n else A,))
    R = top(packed, k).triu()
    if not (R.sum() + (0 if B is None else B.sum())).isfinite():
        return None
    if B is not None and m > n:
        (C,) = select.run(REFLECT, (packed, tau, B, True, False))
        X, _, rank, values = _solved(R, top(C, k), rcond, driver)
    else:
        Y, _, rank, values = _solved(R if B is None else R.mH, B, rcond, driver)
        (X,) = select.run(REFLECT, (packed, tau, pad(Y, longer, Y.shape[-1]), False, False))
    return X, None, rank, values


def _by_torch(A: Tensor, B: Any, rcond: Any, driver: str | None, keep: bool) -> Results:
    """The results without a state."""
    vector, residual = B is not None and B.ndim < A.ndim, None
    with full_precision(), torch.no_grad():
        problem = A, B.unsqueeze(-1) if vector else B, rcond, driver
        X, squares, rank, values = _solved_by_triangle(*problem) or _solved(*problem)
        lacks_squares = squares is None or not squares.numel()
        if keep or (lacks_squares and B is not None):
            sides = _unit(A) if B is None else problem[1]
            residual = sides - (A.mH if is_adjoint(A, B) else A) @ X
            squares = squared_norms(residual) if lacks_squares else squares
    found: Any = X, residual if keep else None, squares
    X, residual, squares = (Y.squeeze(-1) if vector and Y is not None else Y for Y in found)
    rank, values = None if driver == "gels" else rank, values if driver in BY_SVD else None
    return Results(X, residual, squares, rank, values, None, None)


def _all_by_torch(arguments: Sequence[Any]) -> tuple[Any, ...]:
    outputs = SIGNATURE.allocate(arguments)
    for X, Y in zip(outputs, _by_torch(*arguments), strict=True):
        if X is not None:
            X.zero_() if Y is None else X.copy_(Y.reshape(X.shape))
    return tuple(X if X is None else X.detach() for X in outputs)


def _singular_values(R: Tensor, done: Tensor) -> Tensor:
    """Of the triangles that are `done`. The others may hold anything."""
    if select.is_done(done):
        return svdvals(R)
    values = R.real.new_empty(R.shape[:-1])
    if done.any():
        chosen = done[..., 0, 0] != 0
        values[chosen] = svdvals(R[chosen])
    return values


def _total(X: Tensor) -> float:
    if (count := X.numel()) == 1:
        return X.item()
    return sum(X.flatten().tolist()) if count <= tuning.FEW_NUMBERS else X.sum().item()


def _attempt(_: Kernel, arguments: Sequence[Any]) -> native.Run:
    """Plans the kernel's part, which gives `Results`, and for which matrices they hold.

    `rows` is a matrix that A was shortened from, if its light rows may matter.
    """
    A, B, rows, test, driver, keep = arguments
    by_svd, has_rank, condition = driver in BY_SVD, driver not in (None, "gels"), test.condition
    with_R, (k, longer) = by_svd or condition is not None, sorted(A.shape[-2:])
    options = test.rule, is_adjoint(A, B), keep, keep or with_R, True
    sides = _unit(A) if B is None else B
    launch = select.plan(LEAST_SQUARES, (A, sides, rows, *options))
    unit = sides if B is None and k <= tuning.KEPT_IDENTITY else None

    def attempt(arguments: Sequence[Any]) -> tuple[Any, ...]:
        A, B, rows = arguments[:3]
        given = A, B if B is not None else _unit(A) if unit is None else unit, rows
        outputs: Any = launch(given)
        X, residual, squares, rank, regular, factors, _ = outputs
        done, values = regular, None
        if B is None:
            squares = squares if keep else None
        elif not isfinite(_total(squares)):
            # What a NaN or an infinity in B does is left to torch, which may raise.
            done = done * squares.reshape(*done.shape[:-1], -1).sum(-1, keepdim=True).isfinite()
        if with_R:
            R = factors.narrow(-2, longer, k)
            if condition is not None and done.any():
                done = _is_conditioned(R, done != 0, condition)
            values = _singular_values(R, done) if by_svd else None
        state = (regular, factors) if keep else (None, None)
        return (X, residual, squares, rank if has_rank else None, values, *state), done

    return attempt


def _whole(attempt: Any, arguments: Sequence[Any]) -> tuple[Any, ...]:
    found, done = attempt((arguments[0], arguments[1], None))
    return found if select.is_done(done) else _finished(found, done, arguments)


def _by_blocks(test: _Test, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """A long problem through a short one, which serves torch too if no light rows are lost."""
    A, B, rcond, driver, _ = arguments
    short = shorten(A, B if B.ndim == A.ndim else B.unsqueeze(-1), always=True)
    S, C = short.A, short.b if B.ndim == A.ndim else short.b.squeeze(-1)
    rows, rcond = None if short.alike else A, _for_reduced(A, rcond)
    if short.alike:  # which spares a serial pass
        regular = test.rule.regular._replace(like_size=torch.inf)
        test = test._replace(rule=test.rule._replace(regular=regular))
    found, done = select.run(LEAST_SQUARES, (S, C, rows, test, driver, False), _attempt)
    serves = short.alike and rcond is not None and driver != "gels"
    if serves and not select.is_done(done) and (S.sum() + C.sum()).isfinite():
        found, done = _finished(found, done, (S, C, rcond, driver, False)), torch.ones_like(done)
    squares = Results(*found).squares
    squares += short.rest.real.reshape(squares.shape)
    return _finished(found, done, arguments)


def _finished(found: Sequence[Any], done: Tensor, arguments: Sequence[Any]) -> tuple[Any, ...]:
    try:
        return tuple(select.finish(found, done, _by_torch, *arguments))
    except torch.linalg.LinAlgError:  # its message must count the matrices of the whole batch
        pass
    return _all_by_torch(arguments)


def plan(kernel: Kernel, arguments: Sequence[Any]) -> native.Run:
    """For the arguments of `SIGNATURE`."""
    A, B, rcond, driver, keep = arguments
    if (B is None) != (driver is None) or driver not in (None, *DRIVERS):
        raise ValueError(f"{kernel.name}: B needs one of the drivers {DRIVERS}; got {driver!r}.")
    if B is not None and (B.shape[: A.ndim - 1] != A.shape[:-1] or B.ndim > A.ndim):
        raise ValueError(f"{kernel.name}: B {tuple(B.shape)} does not fit A {tuple(A.shape)}.")
    if not (A.is_cpu and can_launch(A, B)) or (test := _test(A, rcond, driver)) is None:
        return _all_by_torch
    if B is not None and not keep:
        is_tall = A.shape[-2] > A.shape[-1] and _is_long(A, tuning.TALL_RATIO)
        if block_count(A, B) > 1 or (is_tall and driver != "gels"):
            return partial(_by_blocks, test)
    return partial(_whole, _attempt(kernel, (A, B, None, test, driver, keep)))

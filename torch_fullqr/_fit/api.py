"""The public `fit`."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec

import torch

from .._base.arguments import check_choice, check_flags
from .._base.torch_private import faking, no_autocast
from .derivatives import implicit
from .iteration.options import Options, read_options
from .iteration.solve import diagnose, solve
from .iteration.status import FitStatus, explain, tally
from .linear.system import constants
from .models.automatic import Function
from .problem.inputs import read_problem
from .problem.problem import Problem
from .results.result import FitResult, assemble

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


_P = ParamSpec("_P")


def _never_compiled(function: Callable[_P, FitResult]) -> Callable[_P, FitResult]:
    """`torch.compiler.disable`, without importing the compiler before it is in use."""

    @wraps(function)
    def call(*arguments: _P.args, **options: _P.kwargs) -> FitResult:
        eager = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return eager(*arguments, **options)

    return call


@_never_compiled
def fit(
    basis: Function,
    x: Any,
    y: Any,
    alpha0: Any,
    *,
    offset: Function | None = None,
    weights: Any = None,
    shared: bool = False,
    bounds: Any = None,
    fixed: Any = None,
    nonnegative: Any = False,
    jacobian: str = "golub-pereyra",
    method: str = "lm",
    nan_policy: str = "propagate",
    max_iter: int = 200,
    tol: float | None = None,
    progress: bool | None = None,
    per_curve_x: bool = False,
    group: "ProcessGroup | None" = None,
    split: str = "rows",
) -> FitResult:
    """Fit `basis(alpha, x) @ coefficients + offset(alpha, x)` to each curve of y.

    The coefficients are eliminated by variable projection, so only alpha needs a start. Each fit
    has its own status, and those that fail give one warning. The result can be differentiated
    twice by y, x, the weights, and any tensor that the model uses.

    Args:
        basis: One from `bases`, or a torch function of one curve's `(alpha, x)` that returns
            `(m, n)`. If it or y is complex, so are the coefficients; alpha is always real.
        x: What the model receives, usually `(m,)` or `(m, predictors)`.
        y: The curves `(..., m)`, or `(..., s, m)` if `shared`. Here and elsewhere, arrays and
            lists serve as well as tensors.
        alpha0: The start `(..., k)`. It is moved inside the bounds.
        offset: A term `(m,)` that has no coefficient.
        weights: `1 / sigma`, broadcast to y. A point of weight 0 is left out, whatever it holds.
        shared: Whether the s curves have one alpha. Each keeps its own coefficients.
        bounds: `(lower, upper)` for alpha, each None or broadcast to `(..., k)`.
        fixed: A mask, broadcast to `(..., k)`, of the parameters that stay at `alpha0`.
        nonnegative: True, or a mask `(n,)` of the coefficients that must not be negative.
        jacobian: "golub-pereyra", "kaufman" or "householder".
        method: "lm" for Levenberg-Marquardt, or "gauss-newton".
        nan_policy: A NaN in the data fails its own fit ("propagate"), is left out ("omit"), or
            raises ("raise").
        max_iter: The most steps that a fit may try.
        tol: A fit has converged when a step could remove no more than this part of the residual.
            The default is 1.5e-9 in float64 and 3.5e-5 in float32.
        progress: Whether to show a bar. By default a long batch shows one on a terminal.
        per_curve_x: Whether x starts with the dimensions `y.shape[:-1]`, for an x per curve.
        group: A process group over whose ranks the data are split.
        split: What each rank of `group` holds a part of: the "rows", which are the points of
            every curve, or the "curves" of a shared fit.

    Raises:
        ValueError: If shapes disagree, or the model is not finite at the start of any fit.
    """
    if torch.jit.is_tracing() or faking():
        raise RuntimeError(
            "fit: the steps depend on the data, so they cannot be traced, exported or taken on "
            "fake tensors. Fit beforehand, and record `basis(alpha, x)` with the fitted values."
        )
    given = {"x": x, "y": y, "alpha0": alpha0, "weights": weights}
    given |= {"bounds": bounds, "fixed": fixed, "nonnegative": nonnegative}

    def read() -> tuple[Problem, Options]:
        check_flags("fit", shared=shared, per_curve_x=per_curve_x, progress=progress or False)
        check_choice("fit", "nan_policy", nan_policy, ("propagate", "omit", "raise"))
        check_choice("fit", "split", split, ("rows", "curves"))
        least_points = int(group is None or split != "rows")
        problem = read_problem(basis, offset, given, shared, per_curve_x, nan_policy, least_points)
        return problem, read_options(jacobian, method, tol, max_iter, problem.start.dtype)

    with no_autocast():
        problem, options = read() if group is None else _read_together(read, y, group, split)
        with constants():
            solution = solve(problem, options, progress)
            failures = bool(solution.status.any())
            if failures:
                diagnose(problem, solution)
        if failures:
            _report(tally(solution.status), problem.start)
        if implicit.wanted(problem):
            solution = implicit.attach(problem, solution)
        return assemble(problem, solution)


def _read_together(
    read: Callable[[], tuple[Problem, Options]], y: object, group: Any, split: str
) -> tuple[Problem, Options]:
    """Read the arguments on every rank. If one rank's are wrong or at odds, all raise."""
    from .._distributed.ranks import agree, checksum

    def prepare() -> tuple[tuple[Problem, Options], int, str]:
        problem, options = read()
        model, (batch, shared, dtype) = problem.model, problem.layout
        if split == "curves" and not shared:
            raise ValueError(
                'fit: split="curves" needs shared=True. Separate fits have nothing to exchange, so '
                "fit each rank's curves without `group`."
            )
        data = f"{problem.y.shape[1]} curves" if split == "rows" else f"{model.points} points"
        limits = checksum(problem.start, problem.lower, problem.upper, problem.nonnegative)
        description = (
            f"fits {batch} of {data} split by {split}, {model.n} real coefficients and "
            f"{problem.start.shape[1]} parameters in {dtype}, "
            f"{'a' if implicit.wanted(problem) else 'no'} gradient, {options}, and `alpha0`, "
            f"`bounds`, `fixed` and `nonnegative` with checksum {limits}"
        )
        return (problem, options), model.m, description

    (problem, options), ranks = agree("fit", group, y, prepare)
    if split == "rows":
        return replace(problem, split_rows=ranks), options
    return replace(problem, split_curves=ranks), options


def _report(counts: dict[FitStatus, int], start: torch.Tensor) -> None:
    if counts.keys() == {FitStatus.BAD_START}:
        raise ValueError(
            "fit: `basis`, `offset` and their derivatives must be finite at `alpha0`; got a NaN or "
            f"an infinity at {start[0].tolist()}. Change the start, or rescale x."
        )
    counts.pop(FitStatus.CONVERGED, None)
    warnings.warn(
        f"fit: {sum(counts.values())} of {len(start)} fits did not converge; `status` says which.\n"
        + explain(counts),
        RuntimeWarning,
        stacklevel=4,
    )

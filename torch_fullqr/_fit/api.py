"""The public `fit`."""

from typing import TYPE_CHECKING, Any

import torch

from .._backends.fit_signatures import START
from .._base.arguments import check_choice, check_flags
from .._base.modes import constants, never_compiled
from .._base.precision import full_precision
from .._base.torch_private import as_array, faking, is_batched
from .._base.warning import warn
from .derivatives import implicit
from .device_check import check_device
from .iteration import review
from .iteration.options import Options, read_loss, read_options
from .iteration.progress import progress_bar
from .iteration.solution import Solution
from .iteration.solve import solve
from .iteration.status import FitStatus, explain, tally
from .models.user import Function
from .problem.arguments import Arguments
from .problem.inputs import read_problem
from .problem.origin import with_origin
from .problem.problem import Problem
from .results.assembly import assemble
from .results.result import FitResult
from .starts.scatter import scattered
from .starts.search import starts_from_data
from .starts.trials import best_of
from .together import read_together

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


@never_compiled
def fit(
    basis: Function,
    x: Any,
    y: Any,
    alpha0: Any = None,
    *,
    offset: Function | None = None,
    weights: Any = None,
    shared: Any = False,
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
    loss: str = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    coefficient_bounds: Any = None,
    real_coefficients: bool = False,
    starts: int = 1,
) -> FitResult:
    """Fit `basis(alpha, x) @ coefficients + offset(alpha, x)` to each curve of y.

    The coefficients are eliminated by variable projection, so only alpha needs a start. Each fit
    has its own status, and those that fail give one warning. The result can be differentiated
    twice by y, x, the weights, and any tensor that the model uses.

    Args:
        basis: One from `bases`, or a function of one curve's `(alpha, x)`, in torch or NumPy, that
            returns `(m, n)`. If it or y is complex, so are the coefficients; alpha is always real.
        x: What the model receives, usually `(m,)` or `(m, predictors)`.
        y: The curves `(..., m)`, or `(..., s, m)` if `shared`. Here and elsewhere, arrays and
            lists serve as well as tensors. A masked entry is left out.
        alpha0: The start `(..., k)`, which is moved inside the bounds. Or a dict of one fit's
            numbers and vectors: the model then gets a dict. Or None, for a start from the data, if
            the basis is built in and each part has its `count`.
        offset: A term `(m,)` that has no coefficient.
        weights: `1 / sigma`, broadcast to y. A point of weight 0 is left out, whatever it holds.
        shared: Whether the s curves have one alpha. Each keeps its own coefficients. With a mask
            `(k,)` or a list of names they share only those parameters, and alpha is `(..., s, k)`.
        bounds: `(lower, upper)` for alpha, each None or broadcast to `(..., k)`. Or a dict of such
            pairs by name.
        fixed: The parameters that stay at `alpha0`: a mask, broadcast to `(..., k)`, or names.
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
        loss: "linear" for least squares; SciPy's robust "soft_l1", "huber" or "cauchy"; or
            "poisson" for the likelihood of counts, under which weights only select points.
        f_scale: The weighted residual at which a robust loss starts to discount a point.
        absolute_sigma: Whether the weights are exact, so that the residual scales no error.
        coefficient_bounds: `(lower, upper)`, each None or broadcast to `(..., [s], n)`. Equal
            bounds fix a coefficient.
        real_coefficients: Keep them real although the model or y is complex.
        starts: Take the best of this many starts for each fit: `alpha0`, and others that are spread
            over finite bounds or else around it. They are the same in every call.

    Raises:
        ValueError: If shapes disagree, or the model is not finite at the start of any fit.
    """
    data = [X for X in (x, y, alpha0, weights) if isinstance(X, torch.Tensor)]
    if any(map(is_batched, data)):
        raise RuntimeError(
            "fit: the steps depend on the data, so vmap cannot map over them. Give `y` leading "
            "batch axes instead."
        )
    if torch.jit.is_tracing() or faking() or any(X.is_meta for X in data):
        raise RuntimeError(
            "fit: the steps depend on the data, so they cannot be traced, exported or taken on "
            "fake or meta tensors. Fit first, and record `basis(alpha, x)` with the fitted values."
        )

    def read(in_double: bool = False) -> tuple[Problem, Options]:
        check_flags("fit", per_curve_x=per_curve_x, progress=progress or False)
        check_flags("fit", absolute_sigma=absolute_sigma, real_coefficients=real_coefficients)
        check_choice("fit", "nan_policy", nan_policy, ("propagate", "omit", "raise"))
        check_choice("fit", "split", split, ("rows", "curves"))
        given = Arguments(
            *(basis, offset, x, y, alpha0, weights, shared, bounds, fixed),
            *(nonnegative, coefficient_bounds, real_coefficients, per_curve_x, nan_policy),
            *(read_loss(loss, f_scale), absolute_sigma),
        )
        problem = read_problem(given, int(group is None or split != "rows"), in_double)
        implicit.check_differentiable(problem)
        choices = jacobian, method, tol, max_iter, starts, alpha0 is None
        return problem, read_options(*choices, problem.box.dtype)

    with full_precision():
        problem, options = read() if group is None else read_together(read, x, y, group, split)
        check_device(problem.box, fit)
        problem = with_origin(problem)
        with constants():
            solution = _solve(problem, options, progress)
        if implicit.wanted(problem):
            return assemble(problem, *implicit.attach(problem, solution))
        return assemble(problem, solution, solution.size.square())


def _solve(problem: Problem, options: Options, progress: bool | None) -> Solution:
    if options.searches:
        problem = problem.started(starts_from_data(problem, options))
    with progress_bar(problem.box.shape[0] * options.starts, progress) as report:
        if options.starts > 1:
            solution = best_of(problem, scattered(problem, options.starts), options, report)
        else:
            solution = solve(problem, options, report)
    review.make_sizes_positive(problem, solution)
    review.mark_empty_fits(problem, solution)
    if as_array(solution.status).any():
        review.diagnose(problem, solution)
        _report(solution.status[:: problem.ties.curves if problem.ties else 1], problem)
    return solution


def _report(status: torch.Tensor, problem: Problem) -> None:
    counts = tally(status)
    if counts.keys() == {FitStatus.BAD_START}:
        counted = " Where there are counts, it must be positive." * (problem.loss.name == "poisson")
        raise ValueError(
            "fit: the model and its derivatives must be finite at `alpha0`; got a NaN or an "
            f"infinity at {problem.box[0, :, START].tolist()}.{counted} Change the start, or "
            "rescale x."
        )
    counts.pop(FitStatus.CONVERGED, None)
    warn(
        f"fit: {sum(counts.values())} of {len(status)} fits did not converge; `status` says "
        f"which.\n{explain(counts)}"
    )

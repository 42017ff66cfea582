"""Runs each step of a fit in the compiled kernels of csrc/fit if it can, and else in torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import native, portable, select
from .._tolerances import rank_tolerance
from .._torch_private import is_plain
from . import advance as in_torch
from .builtin import Expansion
from .linearize import linearize as linearize_in_torch
from .options import JACOBIANS, Options
from .system import System

# Points of one pass over the data that repay waking a thread.
_POINTS_PER_THREAD = 2048


def available(*tensors: Tensor | None) -> bool:
    """Whether the compiled kernels can take these tensors."""
    if select.forced.path in portable.PATHS or not is_plain(tensors):
        return False
    if native.extension is None:
        select.warn_without_extension()
    return native.extension is not None


def _operand(A: Tensor | None) -> tuple[int, ...]:
    """The fields of an Operand, for a batch of matrices, of vectors or of numbers."""
    if A is None:
        return (0,) * 6
    _, rows, columns = (*A.shape, 1, 1)[:3]
    batch_stride, row_stride, column_stride = (*A.stride(), 1, 1)[:3]
    return A.data_ptr(), rows, columns, batch_stride, row_stride, column_stride


def _run(
    kernel: str, like: Tensor, tensors: Sequence[Tensor | None], options: Sequence[float], work: int
) -> None:
    """Run a kernel on `len(like)` problems, each of which passes over `work` points."""
    if len(like) == 0:
        return
    native.extension.run_fit(
        native.extension.fit_kernels.index(kernel),
        len(like),
        [field for A in tensors for field in _operand(A)],
        options,
        native.DTYPES.index(like.dtype),
        list(native.INSTRUCTION_SETS).index(select.instruction_set() or ""),
        max(1, min(torch.get_num_threads(), len(like) * work // _POINTS_PER_THREAD)),
    )


def linearize(system: System, alpha: Tensor, jacobian: str) -> tuple[Tensor, Tensor]:
    """See `linearize.linearize`."""
    if not available(*system, alpha):
        return linearize_in_torch(system, alpha, jacobian)
    (B, s, m), n, k = system.y.shape, system.Phi.shape[-1], alpha.shape[-1]
    Phi, D, y = system.Phi.flatten(0, 1), system.D.flatten(0, 1), system.y.flatten(0, 1)
    weights = None if system.weights is None else system.weights.flatten(0, 1)
    L, c = y.new_empty(B * s, k + 1, k + 2).mT, y.new_empty(B * s, n)
    tensors = Phi, D, system.incidence.contiguous()[None], y, weights, alpha, L, c
    per_basis = s if system.Phi.shape[1] == 1 else 1
    options = JACOBIANS.index(jacobian), rank_tolerance(y.dtype, max(m, n)), per_basis, s
    _run("linearize", y, tensors, options, m)
    return L.unflatten(0, (B, s)), c.view(B, s, n)


def coefficients(system: System) -> Tensor:
    """The solution of each curve's linear problem."""
    linear = system._replace(D=system.D[..., :0], incidence=system.incidence[:0])
    return linearize(linear, system.y.new_empty(len(system.y), 0), "kaufman")[1]


def advance(state: in_torch.State, L: Tensor, iteration: int, options: Options) -> in_torch.State:
    """See `advance.advance`. The old state is not to be used again."""
    if not available(*state, L):
        return in_torch.advance(state, L, iteration, options)
    lower, upper, current, *rest = state
    state = in_torch.State(lower, upper, current.mT.contiguous().mT, *map(Tensor.contiguous, rest))
    settings = options.damped, options.tolerance, options.max_iterations, iteration
    _run("advance", L, (L.mT.contiguous().mT, *state), settings, L.shape[-1] ** 2)
    return state


def minimize(
    basis: Expansion,
    data: tuple[Tensor, Tensor, Tensor | None],
    bounds: tuple[Tensor, Tensor],
    outputs: Sequence[Tensor],
    options: Options,
) -> None:
    """Whole fits of `data`, which is x, y and the weights, with a row for each curve.

    `outputs` are contiguous: alpha, which holds the start, coefficients, residual, status and
    iterations.
    """
    y = data[1]
    m, n = y.shape[-1], basis.columns
    settings = (
        *(JACOBIANS.index(options.jacobian), rank_tolerance(y.dtype, max(m, n))),
        *(options.damped, options.tolerance, options.max_iterations),
    )
    tensors = basis.table[None], basis.incidence[None], *data, *bounds, *outputs
    _run("minimize", y, tensors, settings, 8 * m)

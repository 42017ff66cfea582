"""What each fitting kernel takes and returns. csrc/fit/kernels.h describes the operands."""

from typing import Any, NamedTuple

from .kernel import TEAMS, Kernel, Shapes


class Sizes(NamedTuple):
    """The options of a Program in csrc/fit/program.h."""

    points: int
    parts: int  # 2 for a complex model
    coefficients: int
    derivatives: int
    longest: int  # of the column registers
    columns: int
    uniforms: int

    @property
    def matrix(self) -> tuple[int, int]:
        """The shape of `[Phi | offset | D]`."""
        return self.points * self.parts, self.coefficients + 1 + self.derivatives


TYPES = ()  # of options
_SIZES = ", ".join(f"int {name}" for name in Sizes._fields)
_PROGRAM = slice(8, 8 + len(Sizes._fields))  # among the arguments of `minimize`


def _minimize(*arguments: Any) -> Shapes:
    y = arguments[0]
    s, k, n = y.shape[-2], arguments[5].shape[-2], Sizes(*arguments[_PROGRAM]).coefficients
    return (k,), (s, n), y.shape[-2:], (3,), (k + 1, k + 2) if arguments[-1] else None


def _minimize_footprint(*arguments: Any) -> int:
    y, sizes = arguments[0], Sizes(*arguments[_PROGRAM])
    m, columns = sizes.matrix
    return m * (columns + y.shape[-2]) + sizes.longest * sizes.columns


EVALUATE = Kernel(
    "evaluate",
    f"Tensor code, Tensor constants, Tensor alpha, Tensor? x, {_SIZES}",
    "matrix",
    lambda code, constants, alpha, x, *sizes: (Sizes(*sizes).matrix,),
    only=("columns",),
    footprint=lambda code, constants, alpha, x, *sizes: sizes[4] * sizes[5],
)
LINEARIZE = Kernel(
    "linearize",
    "Tensor y, Tensor? weights, Tensor Phi, Tensor D, Tensor incidence, Tensor alpha, "
    "Tensor? limits, int jacobian, float tolerance",
    "L, coefficients",
    lambda y, weights, Phi, D, incidence, alpha, *_: (
        (alpha.shape[-2] + 2, alpha.shape[-2] + 1),
        (Phi.shape[-1], 1),
    ),
    only=TEAMS,
    passes=2,
)
ADVANCE = Kernel(
    "advance",
    "Tensor trial_L, Tensor L, Tensor vectors, Tensor scalars, bool damped, float tolerance, "
    "bool first, bool last",
    "next_L, next_vectors, next_scalars",
    lambda _, L, vectors, scalars, *__: (L.shape[-2:], vectors.shape[-2:], scalars.shape[-2:]),
    only=TEAMS,
    passes=2,
)
MINIMIZE = Kernel(
    "minimize",
    "Tensor y, Tensor? weights, Tensor? x, Tensor? limits, Tensor? first_coefficients, "
    "Tensor box, Tensor code, "
    f"Tensor constants, {_SIZES}, int jacobian, float rank_tolerance, int loss, float scale, "
    "bool damped, float tolerance, int max_iterations, bool patient, bool with_linearization",
    "alpha, found_coefficients, residuals, ends, L",
    _minimize,
    only=TEAMS,
    row_major=("found_coefficients", "residuals", "L"),
    passes=6,
    footprint=_minimize_footprint,
)

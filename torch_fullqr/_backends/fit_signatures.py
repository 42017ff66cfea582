"""The table of the fitting kernels: what each takes and returns, and the code of a program.

`make table` writes it into csrc/kernels/table.h, so C++ knows all of this by the same names.
"""

from enum import IntEnum, auto
from typing import Any, NamedTuple

from torch import Tensor

from .kernel import TEAMS, Kernel, Shapes


class Jacobian(IntEnum):
    """_fit/linear/linearize.py has their formulas."""

    GOLUB_PEREYRA = 0
    KAUFMAN = auto()
    HOUSEHOLDER = auto()


class LossKind(IntEnum):
    """_fit/linear/losses.py has their formulas."""

    LINEAR = 0
    SOFT_L1 = auto()
    HUBER = auto()
    CAUCHY = auto()
    POISSON = auto()


class Status(IntEnum):
    """Those of a fit that has ended are public as `FitStatus`, and saved results hold them."""

    RUNNING = -1
    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    UNDETERMINED = 3
    BAD_START = 4
    BAD_DATA = 5


class Sizes(NamedTuple):
    """Of a program."""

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


class Method(NamedTuple):
    """How a curve is linearized."""

    jacobian: Jacobian
    rank_tolerance: float
    loss: LossKind
    scale: float  # of the loss


class Stepping(NamedTuple):
    """How the trust region steps, and when it stops."""

    damped: bool
    tolerance: float


class Box(NamedTuple):
    """The columns of `box`, which has a row for each parameter."""

    lower: Tensor
    upper: Tensor
    start: Tensor


class Vectors(NamedTuple):
    """The columns of `vectors`, which has a row for each parameter."""

    lower: Tensor
    upper: Tensor
    alpha: Tensor  # the best point so far
    trial: Tensor  # the point to linearize next
    scale: Tensor


class Scalars(NamedTuple):
    """The rows of `scalars`."""

    radius: Tensor
    removable: Tensor
    status: Tensor
    accepted: Tensor  # 1 if the last trial point became alpha


class Ends(NamedTuple):
    """The entries of `ends`, as tensors or arrays."""

    status: Any
    iterations: Any
    size: Any  # the square root of the loss


class Operation(IntEnum):
    """What an instruction does."""

    CONSTANT = 0  # entries of the constants
    DATA = auto()  # of x
    PARAMETER = auto()  # of alpha
    BAND = auto()  # a constant matrix, with a run of entries in each row, times a column
    LARGEST = auto()  # of the entries of a column
    POLYNOMIAL = auto()
    POLYNOMIAL_REAL = auto()  # this and the next of a complex number
    POLYNOMIAL_IMAGINARY = auto()
    COPY = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    TIMES = auto()  # a product that is zero if a factor is, even beside an infinity
    MAXIMUM = auto()
    MINIMUM = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    SELECT = auto()
    COPYSIGN = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    COS = auto()
    SIN = auto()
    ATAN2 = auto()
    LGAMMA = auto()
    FLOOR = auto()
    ROUND = auto()


class Header(NamedTuple):
    """Starts the code, with positions in it. Instructions come in stages, by what they need."""

    of_constants: int
    of_x: int
    of_alpha: int
    end: int  # of the instructions
    outputs: int
    incidence: int


class Instruction(NamedTuple):
    """Register r >= 0 is a column. Register ~r is one value for every row, and has the length 0."""

    operation: Operation
    length: int
    out: int
    # The registers that it reads, and then what else its operation needs.
    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0


class BandRow(NamedTuple):
    """The run of entries in one row of a band. Arrays stand for several rows."""

    start: Any  # in the constants
    first: Any  # in the column
    length: Any


class Incidence(NamedTuple):
    """What a column of D differentiates, and by what. Column n stands for the offset."""

    column: int
    parameter: int


TYPES = Jacobian, LossKind, Status, Operation, Sizes, Method, Stepping  # of options, and enums
AXES = Box, Vectors, Scalars, Ends  # which name the places along an axis of an operand
RECORDS = Header, Instruction, BandRow, Incidence  # of 32-bit words

LOWER, UPPER, START = map(Box._fields.index, ("lower", "upper", "start"))
BOUNDS = slice(LOWER, UPPER + 1)
COLUMN, PARAMETER = map(Incidence._fields.index, ("column", "parameter"))


def _minimize(*arguments: Any) -> Shapes:
    given = MINIMIZE.named(arguments)
    (s, m), k, n = given.y.shape[-2:], given.box.shape[-2], given.sizes.coefficients
    L = (k + 1, k + 2) if given.with_linearization else None
    return (k,), (s, n), (s, m), (len(Ends._fields),), L


def _minimize_footprint(*arguments: Any) -> int:
    given = MINIMIZE.named(arguments)
    (m, columns), s = given.sizes.matrix, given.y.shape[-2]
    return int(m * (columns + s) + given.sizes.longest * given.sizes.columns)


# Vectors come as columns. `code`, `constants` and `incidence` are common to the batch, and the
# first and last of them hold words that are only viewed as floats.

# The model's `[Phi | offset | D]`.
EVALUATE = Kernel(
    "evaluate",
    "Tensor code, Tensor constants, Tensor alpha, Tensor? x, Sizes sizes",
    "matrix",
    lambda code, constants, alpha, x, sizes: (sizes.matrix,),
    only=("columns",),
    footprint=lambda code, constants, alpha, x, sizes: sizes.longest * sizes.columns,
)
# One curve's linearization. y comes without the offset.
LINEARIZE = Kernel(
    "linearize",
    "Tensor y, Tensor? weights, Tensor Phi, Tensor D, Tensor incidence, Tensor alpha, "
    "Tensor? limits, Jacobian jacobian, float rank_tolerance",
    "L, coefficients",
    lambda y, weights, Phi, D, incidence, alpha, *_: (
        (alpha.shape[-2] + 2, alpha.shape[-2] + 1),
        (Phi.shape[-1], 1),
    ),
    only=TEAMS,
    passes=2,
)
# One iteration, which may be the first or the last. L, `vectors` and `scalars` are a fit's state.
ADVANCE = Kernel(
    "advance",
    "Tensor trial_L, Tensor L, Tensor vectors, Tensor scalars, Stepping stepping, bool first, "
    "bool last",
    "next_L, next_vectors, next_scalars",
    lambda _, L, vectors, scalars, *__: (L.shape[-2:], vectors.shape[-2:], scalars.shape[-2:]),
    only=TEAMS,
    passes=2,
)
# Whole fits. The data, the coefficients and the residuals have a row for each curve, and L comes
# transposed. If it is `patient`, the coefficients of a loss settle at every step.
MINIMIZE: Kernel = Kernel(
    "minimize",
    "Tensor y, Tensor? weights, Tensor? x, Tensor? limits, Tensor? first_coefficients, "
    "Tensor box, Tensor code, Tensor constants, Sizes sizes, Method method, Stepping stepping, "
    "int max_iterations, bool patient, bool with_linearization",
    "alpha, coefficients, residuals, ends, L",
    _minimize,
    only=TEAMS,
    row_major=("coefficients", "residuals", "L"),
    passes=6,
    footprint=_minimize_footprint,
)

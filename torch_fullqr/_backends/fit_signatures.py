"""What each fitting kernel takes and returns. csrc/fit/kernels.h describes the operands."""

from .signatures import Kernel

LINEARIZE = Kernel(
    "linearize",
    "Tensor y, Tensor Phi, Tensor D, Tensor incidence, Tensor? weights, Tensor alpha, "
    "int jacobian, float tolerance",
    2,
    lambda y, Phi, D, incidence, weights, alpha, *_: (
        (alpha.shape[-2] + 2, alpha.shape[-2] + 1),
        (Phi.shape[-1], 1),
    ),
    only=("columns",),
)
ADVANCE = Kernel(
    "advance",
    "Tensor trial_L, Tensor L, Tensor vectors, Tensor scalars, bool damped, float tolerance, "
    "bool first, bool last",
    3,
    lambda _, L, vectors, *__: (L.shape[-2:], vectors.shape[-2:], (3, 1)),
    only=("columns",),
    passes=2,
)
MINIMIZE = Kernel(
    "minimize",
    "Tensor y, Tensor x, Tensor? weights, Tensor terms, Tensor incidence, Tensor vectors, int n, "
    "int jacobian, float rank_tolerance, bool damped, float tolerance, int max_iterations",
    4,
    lambda y, x, weights, terms, incidence, vectors, n, *_: (
        (vectors.shape[-2], 1),
        (n, 1),
        y.shape[-2:],
        (2, 1),
    ),
    only=("columns",),
    passes=6,
)

"""The table that drives every property test. A new public operator is one new row."""

from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch
from support import conditioned, randn

import torch_fullqr as fq

SHAPES = {"tall": (5, 3), "square": (3, 3), "wide": (2, 4)}


@dataclass(frozen=True)
class Operator:
    name: str
    function: Callable
    inputs: Callable  # (batch, m, n, dtype) -> tensors, each with that batch shape
    differentiable: bool = True

    def outputs(self, *inputs):
        result = self.function(*inputs)
        return tuple(result) if isinstance(result, tuple) else (result,)

    def smooth(self, *inputs):
        """The outputs that have derivatives."""
        return tuple(X for X in self.outputs(*inputs) if X.is_floating_point() or X.is_complex())

    def sample(self, shape="tall", dtype=torch.float64, batch=(2,)):
        return self.inputs(batch, *SHAPES.get(shape, shape), dtype)


def one(batch, m, n, dtype):
    return [conditioned(batch, m, n, dtype)]


def widened(batch, m, n, dtype):
    return one(batch, m, m + n, dtype)


def with_columns(count):
    return lambda batch, m, n, dtype: [
        *one(batch, m, n, dtype),
        randn(*batch, m, count, dtype=dtype),
    ]


def with_vector(batch, m, n, dtype):
    return [*one(batch, m, n, dtype), randn(*batch, m, dtype=dtype)]


def pair(batch, m, n, dtype):
    return [*one(batch, m, n, dtype), *one(batch, m, m + 1, dtype)]


def reflectors(batch, m, n, dtype):
    return [*one(batch, m, n, dtype), randn(*batch, min(m, n), dtype=dtype) / 2]


def reflectors_and(left):
    def inputs(batch, m, n, dtype):
        C = randn(*batch, *((m, 2) if left else (2, m)), dtype=dtype)
        return [*reflectors(batch, m, n, dtype), C]

    return inputs


def wy_and(left):
    def inputs(batch, m, n, dtype):
        Y, _, C = reflectors_and(left)(batch, m, n, dtype)
        return [Y, randn(*batch, n, n, dtype=dtype), C]

    return inputs


def constrained(batch, m, n, dtype):
    p = max(n - m, min(n, 1))
    return [*with_columns(2)(batch, m, n, dtype), *with_columns(2)(batch, p, n, dtype)]


def model(batch, m, n, dtype):
    return [*pair(batch, m, n, dtype), randn(*batch, m, dtype=dtype)]


def full_rank(A):
    rank = min(A.shape[-2:]) if torch.is_tensor(A) else 0
    return int(rank) if torch.jit.is_tracing() else rank  # a trace makes sizes tensors


def row(name, inputs=one, *arguments, differentiable=True, **options):
    label = "-".join([name, *map(str, arguments), *(f"{k}={v}" for k, v in options.items())])
    function = getattr(fq, name)
    return Operator(label, lambda *X: function(*X, *arguments, **options), inputs, differentiable)


OPERATORS = [
    row("full_qr"),
    row("qr"),
    row("qr", one, "complete", positive=True),
    Operator("qr-r", lambda A: fq.qr(A, "r").R, one),
    row("geqrf"),
    row("compact_wy"),
    row("lq", one, "complete"),
    row("rq", positive=True),
    row("ql", one, "complete"),
    row("householder_product", reflectors),
    row("householder_product", reflectors, complete=True),
    row("ormqr", reflectors_and(True)),
    row("ormqr", reflectors_and(True), transpose=True),
    row("ormqr", reflectors_and(False), left=False),
    row("apply_wy", wy_and(True), transpose=True),
    row("apply_wy", wy_and(False), left=False),
    row("pivoted_qr", one, "complete"),
    row("lstsq", with_columns(2)),
    row("lstsq", with_vector, rtol=1e-4),
    row("pinv"),
    row("project", with_columns(2)),
    row("project", with_vector, complement=True),
    Operator("null_space", lambda A: fq.null_space(A, rank=full_rank(A)), widened),
    row("gqr", pair),
    row("grq", pair),
    row("pivoted_gqr", pair),
    row("lse", constrained),
    row("lse_ex", constrained),
    row("glm", model),
    row("glm_ex", model),
    row("lse_cond", lambda *sizes: constrained(*sizes)[::2], differentiable=False),
    row("glm_cond", pair, differentiable=False),
]


def is_marked(A):
    """Which problems are to lose a rank. No small change alters that, and no neighbour."""
    return A.detach()[..., :1, :1].real.sum((-2, -1), keepdim=True) > 0


def marking(inputs):
    """The same inputs with every other problem marked, from the first on."""

    def marked(batch, m, n, dtype):
        A, *others = inputs(batch, m, n, dtype)
        wanted = torch.arange(A.shape[:-2].numel()).reshape(*batch, 1, 1) % 2 == 0
        return [torch.where(is_marked(A) == wanted, A, -A), *others]

    return marked


def with_dependent_row(X, marked, noise=0.0):
    """Where marked, the first row becomes half the last, plus `noise` times itself."""
    first = torch.arange(X.shape[-2], device=X.device).unsqueeze(-1) == 0
    return torch.where(marked & first, X[..., -1:, :] / 2 + noise * X, X)


def lowered(A, noise=0.0):
    if A.shape[-2] < A.shape[-1]:
        return with_dependent_row(A, is_marked(A), noise)
    return with_dependent_row(A.mT, is_marked(A), noise).mT


def mixed(name, inputs, noise=0.0, **options):
    plain = row(name, inputs, **options)
    return Operator(
        f"{plain.name}-mixed",
        lambda A, *others: plain.function(lowered(A, noise), *others),
        marking(inputs),
    )


def one_more_constraint(batch, m, n, dtype):
    A, b, B, _ = constrained(batch, m, n, dtype)
    return [A, b, *with_columns(2)(batch, B.shape[-2] + 1, n, dtype)]


def redundant_lse(A, b, B, d):
    return fq.lse_ex(A, b, *(with_dependent_row(X, is_marked(A)) for X in (B, d)))


def lower_null_space(A):
    """The matrices that keep their rank are cut to that of the others."""
    return fq.null_space(lowered(A), rank=max(full_rank(A) - 1, 0))


# A single problem is deficient, and a batch has both kinds. Each keeps its rank under any small
# change of the inputs, so finite differences apply.
MIXED = [
    mixed("lstsq", with_columns(2)),
    mixed("pinv", one),
    mixed("project", with_vector, noise=1e-3, rtol=0.01),
    mixed("lstsq", with_vector, noise=1e-3, rtol=0.01),
    Operator("null_space-mixed", lower_null_space, marking(widened)),
    Operator("lse_ex-mixed", redundant_lse, marking(one_more_constraint)),
    mixed("glm_ex", model),
]


def each_of(rows):
    return pytest.mark.parametrize("op", rows, ids=lambda op: op.name)


each_operator = each_of(OPERATORS + MIXED)
each_differentiable = each_of([op for op in OPERATORS + MIXED if op.differentiable])
each_regular = each_of(OPERATORS)  # for what does not depend on the rank
each_shape = pytest.mark.parametrize("shape", SHAPES)


def scalar_loss(op):
    """A real function of the inputs that depends on every output, and is not quadratic."""

    def loss(*inputs):
        total = 0
        for X in op.smooth(*inputs):
            phase = torch.arange(X.numel(), device=X.device).reshape(X.shape)
            total = total + ((X.real + X.imag / 2 if X.is_complex() else X) + phase).sin().sum()
        return total

    return loss


def with_gradients(op, inputs, loss=None):
    """The outputs, then the gradients of `scalar_loss`."""
    if not op.differentiable:
        return op.outputs(*inputs)
    leaves = [X.detach().requires_grad_() for X in inputs]
    gradients = torch.autograd.grad((loss or scalar_loss(op))(*leaves), leaves)
    return (*op.outputs(*inputs), *gradients)

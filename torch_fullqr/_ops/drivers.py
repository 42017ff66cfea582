"""Least squares and the pseudo-inverse with torch's rank rules, and with torch's derivatives.

Regular matrices have the derivatives of `least_squares`. For the others torch differentiates
`pinv(A) @ B` at constant rank, and in `lstsq` at the default tolerance whatever `rcond` is.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.linalg import pinv  # bound before any `install`

from .._backends import drivers as backend
from .._backends import select
from .._backends.drivers import is_adjoint
from .._backends.kernel import NOTHING, Kernel, Shapes
from .._base.arguments import cast
from .._rules import least_squares as rules
from . import least_squares
from .base.fused import Fused, by_kind
from .base.operator import Operator, Optionals, Tensors, values_only
from .base.solver import Solver
from .least_squares import as_given


class State(NamedTuple):
    """What the derivatives reuse."""

    A: Tensor
    B: Tensor | None
    regular: Tensor
    factors: Tensor
    X: Tensor
    residual: Tensor


_STATE = "Tensor A, Tensor? B, Tensor regular, Tensor factors, Tensor X, Tensor residual"
_SIZE = len(State._fields)


class Driver(Solver):
    """B is a matrix or a vector with the batch shape of A. The signature explains its absence."""

    kernel = backend.SIGNATURE
    constants = "rank", "singular_values", "regular", "factors"
    repeats = True
    waits = True  # torch reads the solver's error code

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(cls.kernel, arguments, backend.plan)

    @classmethod
    def for_derivatives(cls, arguments: Sequence[Any], keep: bool) -> Sequence[Any]:
        A, B, rcond, driver, _ = arguments
        # B is saved, and its owner may change it before the backward pass.
        return A, B if B is None else B.clone(), rcond, driver, keep

    @staticmethod
    def saved_state(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        X, residual, *_, regular, factors = outputs
        return *arguments[:2], regular, factors, X, residual

    @classmethod
    def pull_state(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        G_A, G_B = Pullback.call(*saved, *cotangents[:3], needed[0])
        return G_A if needed[0] else None, G_B if needed[1] else None

    @classmethod
    def push_state(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        return Pushforward.call(*saved, *tangents[:2])


def _by_inverse(state: State) -> tuple[rules.Solver, Tensor, Tensor]:
    """The maps of the pseudo-inverse that torch differentiates, with its solution and residual."""

    def solve(M: Tensor, inverse: Tensor, B: Tensor) -> Tensors:
        X = inverse @ B
        return X, B - M @ X

    A, B, _, _, X, residual = state
    M, P = A.mH if is_adjoint(A, B) else A, X if B is None else pinv(A)
    maps = partial(solve, M, P), partial(solve, M.mH, P.mH)
    solver = rules.Solver(*maps, Tensor.matmul, A.real.new_ones(()))
    X, residual = (X, residual) if B is None else solver.solve(B)
    return solver, X, residual


def _with_columns(*values: Any) -> tuple[Any, ...]:
    """A state and what follows it, with an axis for the right-hand sides if they lack it."""
    A, B, regular, factors, *others = values
    if B is not None and B.ndim < A.ndim:
        B, *others = (M if M is None else M.unsqueeze(-1) for M in (B, *others))
    return State(A, B, regular, factors, *others[:2]), *others[2:]


class Pullback(Fused):
    """Any two of the cotangents may be absent."""

    kernel = Kernel(
        "linalg_least_squares_pullback",
        f"{_STATE}, Tensor? G_X, Tensor? G_residual, Tensor? G_squares, bool wants_A",
        "G_A, G_B",
        lambda *given: least_squares.Pullback.kernel.shapes(*given[:-1], None, given[-1]),
        row_major=("G_A",),
    )
    has_quick_rule = True
    waits = True

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, _, regular, *_ = arguments
        if A.is_cpu and select.is_done(regular):
            return least_squares.Pullback.compute(cls._if_regular(*arguments))
        with values_only():
            return cls.kernel.conform(cls.by_rule(*arguments), A.ndim - 2)

    @staticmethod
    def _if_regular(A: Tensor, B: Any, regular: Tensor, factors: Tensor, *others: Any) -> Tensors:
        return A, regular, factors, None, *others[:-1], is_adjoint(A, B), others[-1]

    @classmethod
    def rule(cls, *arguments: Any) -> Optionals:
        given, wants_A = State(*arguments[:_SIZE]), arguments[-1]

        def regular(*values: Any) -> Optionals:
            G_A, G_B = least_squares.Pullback.call(*cls._if_regular(*values))
            return G_A if wants_A else None, G_B

        def general(*values: Any) -> Optionals:
            state, G_X, G_residual, G_squares = _with_columns(*values[:-1])
            G_A = G_B = None
            if G_X is not None or G_residual is not None:
                G_A, G_B = rules.solve_pullback(*_by_inverse(state), G_X, G_residual, wants_A)
            if G_squares is not None:  # these are the driver's own, at whatever rank it found
                solved = least_squares.WITHOUT_SOLVES, state.X, state.residual
                more = rules.solve_pullback(*solved, None, None, wants_A, G_squares.unsqueeze(-2))
                G_A, G_B = rules.plus(G_A, more[0]), rules.plus(G_B, more[1])
            G_A = G_A.mH if G_A is not None and is_adjoint(state.A, state.B) else G_A
            return G_A, as_given(given, G_B)

        return by_kind(given.regular, regular, general, *arguments)


class Pushforward(Fused):
    """One of the tangents may be absent."""

    kernel = Kernel(
        "linalg_least_squares_pushforward",
        f"{_STATE}, Tensor? dA, Tensor? dB",
        least_squares.Pushforward.kernel.results,
        lambda *arguments: least_squares.Pushforward.kernel.shapes(*arguments, None),
    )
    has_quick_rule = True
    waits = True

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        with values_only():
            return cls.kernel.conform(cls.by_rule(*arguments), arguments[0].ndim - 2)

    @staticmethod
    def rule(*arguments: Any) -> Optionals:
        given = State(*arguments[:_SIZE])
        adjoint = is_adjoint(given.A, given.B)

        def regular(A: Tensor, _: Any, flags: Tensor, factors: Tensor, *others: Any) -> Optionals:
            return least_squares.Pushforward.rule(A, flags, factors, None, *others, adjoint)

        def general(*values: Any) -> Optionals:
            *own, dA, dB = values
            state, dB = _with_columns(*own, dB)
            dM = dA.mH if dA is not None and adjoint else dA
            dX, dresidual = rules.solve_pushforward(*_by_inverse(state), dM, dB)
            change = rules.plus(dB, None if dM is None else -(dM @ state.X))
            dsquares = rules.squares_pushforward(state.residual, change).squeeze(-2)
            return [as_given(given, M) for M in (dX, dresidual, dsquares)]

        return by_kind(given.regular, regular, general, *arguments)


def _released_shapes(A: Tensor, B: Tensor, rcond: float | None, driver: str) -> Shapes:
    X, _, _, rank, values, *_ = Driver.kernel.shapes(A, B, rcond, driver, False)
    return X, NOTHING if rank is None else (1, 1), NOTHING if values is None else (*values, 1)


class Released(Operator):
    """What the stored programs of release 0.2 call. Its results are matrices of A's dtype."""

    kernel = Kernel(
        "linalg_lstsq",
        "Tensor A, Tensor B, float? rcond, str driver",
        "X, rank, singular_values",
        _released_shapes,
    )
    waits = True

    @classmethod
    def differentiate(cls, arguments: Sequence[Any]) -> Tensors:
        X, _, _, *constants, _, _ = Driver.call(*arguments, False)
        A, shapes = arguments[0], _released_shapes(*arguments)[1:]
        return X, *(
            None if shape == NOTHING else cast(Y, A.dtype).reshape(*A.shape[:-2], *shape)
            for Y, shape in zip(constants, shapes, strict=True)
        )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        with values_only():
            return cls.kernel.conform(cls.differentiate(arguments))

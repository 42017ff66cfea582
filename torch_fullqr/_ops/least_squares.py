"""The operator `least_squares`, and its derivatives at constant rank.

First derivatives are operators too. Their own rules are those of the augmented system where the
matrices are seen to be regular, and otherwise those of a decomposition, which hold for any.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import least_squares as backend
from .._backends import select
from .._backends.availability import can_launch, is_built_for, is_large
from .._backends.kernel import Kernel, Shapes
from .._backends.least_squares import Options, Results
from .._backends.signatures import LEAST_SQUARES, LEAST_SQUARES_PULLBACK
from .._base.arguments import cast
from .._base.tolerances import LIKE_SIZE
from .._rules import least_squares as rules
from .._rules.triangular import identity, top
from . import augmented
from .base.arithmetic import matmul
from .base.fused import Fused, by_kind
from .base.operator import Optionals, Tensors, values_only
from .base.solver import Solver
from .general import Factored, Truncation
from .products import Reflect


class State(NamedTuple):
    """What the derivatives reuse. A is there to receive its own. The next three are constants."""

    A: Tensor
    regular: Any  # None if no matrix is known to be
    factors: Any  # None if only the squares have a cotangent
    kept: Any
    X: Tensor
    residual: Tensor


_STATE = "Tensor A, Tensor? regular, Tensor? factors, Tensor? kept, Tensor X, Tensor residual"
_SIZE = len(State._fields)


class LeastSquares(Solver):
    """Minimizes `|weights (A X - B)|^2 + sum(ridge_j |X_j|^2)` with the least norm, at any rank.

    B is a matrix or a vector with the batch shape of A. `Options` and `Results` name the rest.
    """

    kernel = Kernel(
        "least_squares",
        "Tensor A, Tensor B, Tensor? weights, Tensor? ridge, float? rtol, int rows, bool adjoint, "
        "bool warns, bool with_residual, bool keep",
        LEAST_SQUARES.results,
        backend.shapes,
    )
    constants = "rank", "regular", "factors", "kept"
    repeats = True

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        return select.run(cls.kernel, arguments, backend.plan)

    @classmethod
    def expansion(cls, A: Tensor, B: Tensor, *others: Any) -> Tensors | None:
        weights, ridge, *options = others
        if (weights is None and ridge is None) or not Options(*options).keep:
            return None
        plain = rules.with_ridge(*rules.weighted(A, B, weights), ridge)
        found, axis = Results(*cls.call(*plain, None, None, *options)), A.ndim - 2
        return found._replace(residual=found.residual.narrow(axis, 0, B.shape[axis]))

    @classmethod
    def for_derivatives(cls, arguments: Sequence[Any], keep: bool) -> Sequence[Any]:
        A, B, weights, ridge, rtol, *others, _, _ = arguments
        # Programs may change these before the backward pass, as released versions let them.
        A = A.clone() if rtol or (A.is_complex() and A.shape[-2] < A.shape[-1]) else A
        return A, B if keep else B.clone(), weights, ridge, rtol, *others, True, keep

    @classmethod
    def gains_without_state(cls, A: Tensor, B: Tensor, *others: Any) -> bool:
        return backend.suits_blocks(A, B, Options(*others[2:]))

    @staticmethod
    def saved_state(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        X, residual, _, _, regular, factors, kept = outputs
        A, _, _, _, rtol, _, adjoint, *_ = arguments
        return A, regular, factors, kept if rtol else None, X, residual, adjoint

    @classmethod
    def pull_state(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        G_A, G_B = Pullback.call(*saved[:_SIZE], *cotangents[:3], saved[_SIZE], needed[0])
        return G_A if needed[0] else None, G_B

    @classmethod
    def push_state(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        return Pushforward.call(*saved[:_SIZE], *tangents[:2], saved[_SIZE])

    @classmethod
    def pull_stateless(
        cls,
        arguments: Sequence[Any],
        outputs: Optionals,
        cotangents: Optionals,
        needed: Sequence[bool],
    ) -> Optionals:
        """The squares alone need no factors."""
        A, _, weights, _, *others = arguments
        options, (X, residual, _), (G_X, G_residual, *_) = Options(*others), outputs, cotangents
        is_simple = options.with_residual and weights is None and not (options.rtol or needed[3])
        if is_simple and G_X is None and G_residual is None:
            state = A, None, None, None, X, residual
            return cls.pull_state((*state, options.adjoint), cotangents, needed)
        return super().pull_stateless(arguments, outputs, cotangents, needed)


def _with_columns(state: State, *others: Any) -> tuple[Any, ...]:
    """The state and the other tensors, with an axis for the right-hand sides if they lack it."""
    if state.X.ndim == state.A.ndim:
        return state, *others
    columns = state._replace(X=state.X.unsqueeze(-1), residual=state.residual.unsqueeze(-1))
    return columns, *(M if M is None else M.unsqueeze(-1) for M in others)


def as_given(state: Any, X: Any) -> Any:
    """X without its axis of right-hand sides, if the solution in the state has none."""
    return X if state.X.ndim == state.A.ndim else X.squeeze(-1)


def _system(state: State, adjoint: bool) -> tuple[augmented.Solution, bool]:
    """A regular problem as an augmented system, and whether it is tall: then B is b, and else g."""
    A, _, factors, _, X, residual = state
    is_wide = A.shape[-2] < A.shape[-1]
    M, nothing = A.mH.resolve_conj() if is_wide else A, A.new_empty((*A.shape[:-2], 0, 0))
    if is_wide == adjoint:
        return augmented.Solution(M, None, factors, residual, X, nothing), True
    x = -augmented.Resolve.call(M, None, X, None, None, factors)[1]
    return augmented.Solution(M, None, factors, X, x, nothing), False


def _decomposition(state: State) -> tuple[Tensor, Tensor, Tensor]:
    """Q, T and Z, with those of the regular matrices written out."""
    (m, n), k = state.A.shape[-2:], state.factors.shape[-1]
    longer, T, shorter = state.factors.split([m + n - k, k, k], -2)
    if state.regular is not None and k:
        tau = top(shorter, 1).mH.resolve_conj()
        plain = Reflect.call(longer, tau, None, False, False)[0], T, identity(T, k, k)
        if m < n:  # R^H is upper triangular from its last row and column to its first
            plain = plain[0].flip(-1), T.mH.flip(-2, -1), plain[2].flip(-1)
        pairs = zip(plain, (longer, T, shorter), strict=True)
        longer, T, shorter = (torch.where(state.regular != 0, X, Y) for X, Y in pairs)
    return (shorter, T, longer) if m < n else (longer, T, shorter)


def _solver(state: State, adjoint: bool, cut: Truncation | None) -> rules.Solver:
    found = Factored(state.A if cut is None else cut.matrix, *_decomposition(state))
    return (found.transposed() if adjoint else found).solver()


def _cut(state: State) -> Truncation | None:
    return None if state.kept is None else Truncation(state.A, state.kept)


def _irregular(state: State) -> State:
    """On a device that has no kernel for the problem, no matrix is regular."""
    A = state.A
    may_be = A.is_cpu or (is_built_for(A) and not is_large(A, state.residual))
    return state if may_be else state._replace(regular=None)


def _pullback_shapes(A: Tensor, *others: Any) -> Shapes:
    *_, residual, _, _, _, _, wants_A = others
    return A.shape[-2:] if wants_A else None, residual.shape[A.ndim - 2 :]


class Pullback(Fused):
    """Any two of the cotangents may be absent."""

    kernel = Kernel(
        "least_squares_pullback",
        f"{_STATE}, Tensor? G_X, Tensor? G_residual, Tensor? G_squares, bool adjoint, bool wants_A",
        "G_A, G_B",
        _pullback_shapes,
        row_major=("G_A",),
    )
    has_quick_rule = True

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, regular, factors, kept, X, residual, G_X, G_residual, G_squares, *options = arguments
        adjoint, wants_A = options
        if not can_launch(A, residual):
            with values_only():
                found = cls.rule(*_irregular(State(*arguments[:_SIZE])), *arguments[_SIZE:])
                return cls.kernel.conform(found, A.ndim - 2)
        factors = A[..., :0, :0] if factors is None else factors
        G_squares = G_squares if G_squares is None else cast(G_squares, A.dtype)
        given = factors, regular, X, residual, G_X, G_residual, G_squares
        G_A, G_B = select.run(LEAST_SQUARES_PULLBACK, (*given, adjoint, LIKE_SIZE, wants_A))
        if kept is not None and wants_A:
            with values_only():
                (G_A,) = _through_truncation(G_A, A, kept)
        return G_A, G_B

    @staticmethod
    def rule(*arguments: Any) -> Optionals:
        given, (*cotangents, adjoint, wants_A) = State(*arguments[:_SIZE]), arguments[_SIZE:]
        state, G_X, G_residual, G_squares = _with_columns(given, *cotangents)
        G_squares = G_squares if G_squares is None else G_squares.unsqueeze(-2)

        def regular(*values: Any) -> Optionals:
            G_X, G_residual, G_squares = values[_SIZE:]
            system, is_tall = _system(State(*values[:_SIZE]), adjoint)
            if is_tall:
                G_squares = G_squares if G_squares is None else cast(G_squares, system.A.dtype)
                sides = G_residual, G_X, None, G_squares
            else:  # the residual is zero
                sides = torch.zeros_like(system.r) if G_X is None else G_X, None, None, None
            G_M, _, G_b, G_g, _ = augmented.pullback(system, sides, (wants_A, False))
            G_A = G_M.mH if G_M is not None and is_tall == adjoint else G_M
            return G_A, G_b if is_tall else G_g

        def general(*values: Any) -> Optionals:
            own, (G_X, G_residual, G_squares) = State(*values[:_SIZE]), values[_SIZE:]
            cut = _cut(own)
            solver = WITHOUT_SOLVES if own.factors is None else _solver(own, adjoint, cut)
            G_A, G_B = rules.solve_pullback(solver, *own[-2:], G_X, G_residual, wants_A, G_squares)
            G_A = G_A.mH if G_A is not None and adjoint else G_A
            return G_A if G_A is None or cut is None else cut.pullback(G_A), G_B

        G_A, G_B = by_kind(state.regular, regular, general, *state, G_X, G_residual, G_squares)
        assert G_B is not None
        return G_A, as_given(given, G_B)


WITHOUT_SOLVES = rules.Solver(None, None, matmul, None)  # type: ignore[arg-type]


def _through_truncation(G_A: Tensor, A: Tensor, kept: Tensor) -> Sequence[Tensor]:
    """From the cotangent of what an `rtol` left of A, that of A. Most matrices lose nothing."""

    def carried(G_A: Tensor, A: Tensor, kept: Tensor) -> Tensors:
        return (Truncation(A, kept).pullback(G_A),)

    if not A.is_cpu:  # a look would stall it
        return (G_A.copy_(carried(G_A, A, kept)[0]),)
    return select.finish((G_A,), (kept != 0).all(-2, keepdim=True), carried, G_A, A, kept)


def _pushforward_shapes(A: Tensor, *others: Any) -> Shapes:
    *_, X, residual, _, _, _ = others
    return X.shape[A.ndim - 2 :], residual.shape[A.ndim - 2 :], X.shape[A.ndim - 1 :]


class Pushforward(Fused):
    """One of the tangents may be absent."""

    kernel = Kernel(
        "least_squares_pushforward",
        f"{_STATE}, Tensor? dA, Tensor? dB, bool adjoint",
        "dX, dresidual, real dsquares",
        _pushforward_shapes,
    )
    has_quick_rule = True

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        state = _irregular(State(*arguments[:_SIZE]))
        with values_only():
            return cls.kernel.conform(cls.rule(*state, *arguments[_SIZE:]), state.A.ndim - 2)

    @staticmethod
    def rule(*arguments: Any) -> Optionals:
        given, (dA, dB, adjoint) = State(*arguments[:_SIZE]), arguments[_SIZE:]
        state, dB = _with_columns(given, dB)

        def regular(*values: Any) -> Optionals:
            own, (dA, dB) = State(*values[:_SIZE]), values[_SIZE:]
            system, is_tall = _system(own, adjoint)
            dM = dA.mH.resolve_conj() if dA is not None and is_tall == adjoint else dA
            sides = (dB, None) if is_tall else (None, dB)
            dr, dx, _, dsquares = augmented.pushforward(system, (dM, None, *sides, None))
            if is_tall:
                return dx, dr, dsquares.real
            return dr, torch.zeros_like(own.residual), torch.zeros_like(dsquares.real)

        def general(*values: Any) -> Optionals:
            own, (dA, dB) = State(*values[:_SIZE]), values[_SIZE:]
            cut = _cut(own)
            dA = dA if dA is None or cut is None else cut.pushforward(dA)
            dM = dA.mH if dA is not None and adjoint else dA
            dX, dr = rules.solve_pushforward(_solver(own, adjoint, cut), *own[-2:], dM, dB)
            return dX, dr, rules.squares_pushforward(own.residual, dr)

        found: Any = by_kind(state.regular, regular, general, *state, dA, dB)
        dX, dresidual, dsquares = found
        return [as_given(given, M) for M in (dX, dresidual, dsquares.squeeze(-2))]

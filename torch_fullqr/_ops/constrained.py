"""The operator `constrained`, which solves LSE and GLM, and its derivatives at constant rank.

Both are the system of csrc/kernels/augmented.h. A kernel solves the regular problems and their
derivatives, and `pair.py` the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import rank, select
from .._backends.availability import can_launch, is_built_for
from .._backends.kernel import NOTHING, Kernel, Shapes
from .._backends.signatures import AUGMENTED, AUGMENTED_PULLBACK
from .._base.arguments import cast
from .._base.tolerances import constrained_rule
from .._rules.least_squares import with_ridge
from .._rules.norms import over, power_of_two, squared_norms
from . import augmented, pair
from .base.fused import Fused, by_kind, jvp, vjp
from .base.operator import Constant, Optionals, Tensors, or_zeros, values_only
from .base.solver import Solver

_LSE_INCONSISTENT = (
    "lse: the constraints are inconsistent{where}: the rows of `B` are dependent and `d` is not "
    "in its range. lse_ex reports this for each problem without raising."
)
_LSE_NOT_UNIQUE = (
    "lse: the solution is not unique{where}: `A` and `B` have a null vector in common, so the rank "
    "of [A; B] is below the number of unknowns. lse_ex reports this for each problem without "
    "raising."
)
_GLM_INCONSISTENT = (
    "glm: the model is inconsistent{where}: the rank of [A B] is below its number of rows and `b` "
    "is not in its range. glm_ex reports this for each problem without raising."
)
_REMEDY = "Set it to zero if it is noise, and otherwise change the units of that unknown."


class Results(NamedTuple):
    """An LSE has r and l, and a GLM has x, only as state. There they hold zeros unless regular."""

    r: Tensor
    x: Tensor
    l: Tensor
    squares: Tensor  # of r as a row, and zeros for a GLM
    inconsistent: Tensor  # for each right-hand side. With `check` this and the next are absent
    deficient: Tensor  # whether [A; B] has a rank below its columns
    regular: Tensor  # on the CPU, so that no backward pass waits to read it
    factors: Tensor


class _Refuse(Constant):
    """Raises, so that errors which depend on the data survive vmap and compilation."""

    kernel = Kernel("refuse", "Tensor failed, str message", "ones", lambda *_: ((1, 1),))
    waits = True

    @staticmethod
    def evaluate(failed: Tensor, message: str) -> Tensors:
        where = failed[..., 0, 0].nonzero()
        if len(where):
            count = failed.numel()
            batch = f" ({len(where)} of {count} problems, first at {tuple(where[0].tolist())})"
            raise torch.linalg.LinAlgError(message.format(where=batch if failed.ndim > 2 else ""))
        return (torch.ones_like(failed),)


def checked(is_lse: bool, inconsistent: Tensor, deficient: Tensor, *results: Tensor) -> Tensors:
    """The results, or LinAlgError if any problem failed. The masks have the batch shape."""

    def passed(failed: Tensor, message: str) -> Tensor:
        return _Refuse.call(failed[..., None, None].to(results[0].dtype), message)[0]

    ones = passed(inconsistent, _LSE_INCONSISTENT if is_lse else _GLM_INCONSISTENT)
    ones = ones * passed(deficient, _LSE_NOT_UNIQUE) if is_lse else ones
    return tuple(X * ones for X in results)  # or a compiler would drop the check


def _general(A: Tensor, B: Tensor, b: Any, g: Any, d: Any, judge: bool = False) -> Optionals:
    """The first four results, or to `judge` six, with None for those that are only state."""
    if b is None:
        r, l, *verdict = pair.glm(B.mH, A.mH, g, judge)
        return r, None, l, None, *verdict
    r, x, *verdict = pair.lse(A, b, B, d, judge)
    return None, x, None, cast(squared_norms(r).unsqueeze(-2), r.dtype), *verdict


def _warn_of_tiny_unknowns(A: Tensor, B: Tensor, is_lse: bool, deficient: Tensor) -> None:
    if not is_lse:
        return rank.warn_of_tiny_columns(B.mH.resolve_conj(), remedy=_REMEDY)
    unit_B = over(B, power_of_two(rank.column_sizes(B.mT)).mT)
    sizes = [rank.column_sizes(M) for M in (A, unit_B)]
    tiny = [rank.tiny_columns(of_M) | (of_M == 0) for of_M in sizes]
    rank.warn_of_columns(tiny[0] & tiny[1] & ~deficient[..., None, None], _REMEDY)


def _shapes(A: Tensor, B: Tensor, b: Any, g: Any, d: Any, ridge: Any, *options: Any) -> Shapes:
    check, keep = options
    keep = keep and ridge is None
    r, x, l, squares, regular, factors = AUGMENTED.shapes(A, B, b, g, d, None, keep)
    verdict = (None, None) if check else (x[1:], ())
    state = (regular, factors) if keep else (None, None)
    return *(None if shape is NOTHING else shape for shape in (r, x, l)), squares, *verdict, *state


class Constrained(Solver):
    """`r + A x = b`, `A^H r + B^H l = g`, `B x = d`: an LSE given b and d, and a GLM given g.

    An LSE may have a `ridge`, as `least_squares` has. With `check` a failure is an error.
    """

    kernel = Kernel(
        "constrained",
        "Tensor A, Tensor B, Tensor? b, Tensor? g, Tensor? d, Tensor? ridge, bool check, bool keep",
        "r, x, l, squares, bool inconsistent, bool deficient, regular, factors",
        _shapes,
    )
    constants = "inconsistent", "deficient", "regular", "factors"
    tangent_levels = 1  # inside a pushforward, `torch.func` cannot transpose the backward pass
    repeats = True
    waits = True

    @classmethod
    def allocate(cls, arguments: Sequence[Any]) -> Tensors:
        found = Results(*super().allocate(arguments))
        return (
            found
            if found.regular is None
            else found._replace(
                regular=found.regular.new_empty(found.regular.shape, device="cpu").mT
            )
        )

    @classmethod
    def differentiate(cls, arguments: Sequence[Any]) -> Tensors:
        found = Results(*super().differentiate(arguments))
        if found.factors is None:
            return found
        # Users may change the results before the backward pass, which has saved these.
        names = ("r", "l") if arguments[2] is None else ("x",)
        return found._replace(**{name: getattr(found, name).clone() for name in names})

    @classmethod
    def expansion(cls, A: Tensor, B: Tensor, *others: Any) -> Tensors | None:
        b, g, d, ridge, check, keep = others
        if ridge is not None:
            A, b = with_ridge(A, b, ridge)
            return cls.call(A, B, b, g, d, None, check, keep)
        # Telling the regular problems apart waits for a GPU, as only a check does anyway.
        return None if A.is_cpu or (check and is_built_for(A)) else cls.composed(A, B, *others)

    @classmethod
    def composed(cls, A: Tensor, B: Tensor, *others: Any) -> Tensors:
        b, g, d, _, check, _ = others
        found: Any = _general(A, B, b, g, d, judge=True)
        if check:
            present = [i for i in range(4) if found[i] is not None]
            values = checked(
                b is not None, found[4].any(-1), found[5], *(found[i] for i in present)
            )
            found = [dict(zip(present, values, strict=True)).get(i) for i in range(6)]
        return *found, None, None

    @classmethod
    def for_derivatives(cls, arguments: Sequence[Any], keep: bool) -> Sequence[Any]:
        A, B, *sides, ridge, check, _ = arguments
        # The sides are saved, and their owner may change them before the backward pass.
        return A, B, *(X if X is None else X.clone() for X in sides), ridge, check, keep

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        A, B, b, g, d, ridge, check, keep = arguments
        if ridge is not None:
            with values_only():
                (A, b), keep = with_ridge(A, b, ridge), False
        (m, n), p, batch = A.shape[-2:], B.shape[-2], A.shape[:-2]
        arguments = A, B, b, g, d, constrained_rule(A.dtype, b is None), keep
        if (A.is_cpu or check) and 0 <= n - p <= m and can_launch(A, B, b, g, d, large_too=True):
            *solution, regular, factors = select.run(AUGMENTED, arguments)
            regular = regular.cpu()
        else:
            *solution, regular, factors = (X.zero_() for X in AUGMENTED.allocate(arguments))
            regular = torch.zeros_like(regular, device="cpu")
        state = (regular, factors) if keep else (None, None)
        if check and select.is_done(regular):
            return *solution, None, None, *state
        sides = solution[1].shape[-1]
        verdict = [A.new_zeros(shape, dtype=torch.bool) for shape in ((*batch, sides), batch)]

        def rest(A: Tensor, B: Tensor, b: Any, g: Any, d: Any) -> Optionals:
            found: Any = _general(A, B, b, g, d, judge=True)
            if A.is_cpu:
                _warn_of_tiny_unknowns(A, B, b is not None, found[-1])
            return *found, None

        with values_only():
            select.finish((*solution, *verdict, factors), regular, rest, A, B, b, g, d)
            if check:
                checked(b is not None, verdict[0].any(-1), verdict[1], solution[1])
        return *solution, *((None, None) if check else verdict), *state

    @staticmethod
    def saved_state(arguments: Sequence[Any], outputs: Tensors) -> Sequence[Any]:
        found = Results(*outputs)
        return *arguments[:5], found.regular, found.factors, *found[:3]

    @classmethod
    def pull_state(
        cls, saved: Sequence[Any], cotangents: Optionals, needed: Sequence[bool]
    ) -> Optionals:
        G_r, G_x, G_l, G_squares, *_ = cotangents
        G_squares = None if State(*saved).b is None else G_squares
        if G_r is None and G_x is None and G_l is None and G_squares is None:
            return ()
        found = Pullback.call(*saved, G_r, G_x, G_l, G_squares, *needed[:2])
        return [G if need else None for G, need in zip(found, needed, strict=False)]

    @classmethod
    def push_state(cls, saved: Sequence[Any], tangents: Optionals) -> Optionals:
        return Pushforward.call(*saved, *tangents[:5])


class State(NamedTuple):
    """What the derivatives reuse: the problem, and what the operator made of it."""

    A: Tensor
    B: Tensor
    b: Any
    g: Any
    d: Any
    regular: Tensor
    factors: Tensor
    r: Tensor
    x: Tensor
    l: Tensor

    @property
    def system(self) -> augmented.Solution:
        return augmented.Solution(self.A, self.B, self.factors, self.r, self.x, self.l)


_STATE = (
    "Tensor A, Tensor B, Tensor? b, Tensor? g, Tensor? d, Tensor regular, Tensor factors, "
    "Tensor r, Tensor x, Tensor l"
)
_SIZE = len(State._fields)


class _Derivative(Fused):
    """The rule, on plain tensors, is the kernel and then the rest."""

    has_quick_rule = True
    waits = True  # for nothing on the device, but it branches on `regular`

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        with values_only():
            return cls.kernel.conform(cls.rule(*arguments))


def _present(state: State, wants_A: bool, wants_B: bool) -> list[Any]:
    """The inputs that get a cotangent, and None for the others."""
    return [state.A if wants_A else None, state.B if wants_B else None, *state[2:5]]


class Pullback(_Derivative):
    kernel = Kernel(
        "constrained_pullback",
        f"{_STATE}, Tensor? G_r, Tensor? G_x, Tensor? G_l, Tensor? G_squares, bool wants_A, "
        "bool wants_B",
        "G_A, G_B, G_b, G_g, G_d",
        lambda *a: tuple(
            X if X is None else X.shape[-2:] for X in _present(State(*a[:_SIZE]), *a[-2:])
        ),
        row_major=("G_A", "G_B"),
    )

    @classmethod
    def compute(cls, arguments: Sequence[Any]) -> Tensors:
        state, wanted = State(*arguments[:_SIZE]), arguments[-2:]
        if not (can_launch(*state[:5]) and select.is_done(state.regular)):
            return super().compute(arguments)
        found = select.run(AUGMENTED_PULLBACK, (state.factors, *state[-3:], *arguments[_SIZE:]))
        pairs = zip(found, _present(state, *wanted), strict=True)
        return tuple(X if X is None else G for G, X in pairs)

    @staticmethod
    def rule(*arguments: Any) -> Optionals:
        *values, wants_A, wants_B = arguments

        def written_out(found: Optionals, state: State) -> Optionals:
            pairs = zip(found, _present(state, wants_A, wants_B), strict=True)
            return [X if X is None else or_zeros(G, X) for G, X in pairs]

        def regular(*values: Any) -> Optionals:
            state = State(*values[:_SIZE])
            return written_out(
                augmented.pullback(state.system, values[_SIZE:], (wants_A, wants_B)), state
            )

        def general(*values: Any) -> Optionals:
            state = State(*values[:_SIZE])
            needed = [X is not None for X in _present(state, wants_A, wants_B)]
            return written_out(vjp(_general, state[:5], values[_SIZE:], needed), state)

        return by_kind(State(*values[:_SIZE]).regular, regular, general, *values)


class Pushforward(_Derivative):
    kernel = Kernel(
        "constrained_pushforward",
        f"{_STATE}, Tensor? dA, Tensor? dB, Tensor? db, Tensor? dg, Tensor? dd",
        "dr, dx, dl, dsquares",
        lambda *a: (*(X.shape[-2:] for X in State(*a[:_SIZE])[-3:]), (1, a[_SIZE - 1].shape[-1])),
    )

    @staticmethod
    def rule(*arguments: Any) -> Optionals:
        def regular(*values: Any) -> Optionals:
            state = State(*values[:_SIZE])
            *found, dsquares = augmented.pushforward(state.system, values[_SIZE:])
            return *found, torch.zeros_like(dsquares) if state.b is None else dsquares

        def general(*values: Any) -> Optionals:
            state = State(*values[:_SIZE])
            squares = state.x.new_empty((*state.x.shape[:-2], 1, state.x.shape[-1]))
            return jvp(_general, state[:5], values[_SIZE:], (*state[-3:], squares))

        return by_kind(State(*arguments[:_SIZE]).regular, regular, general, *arguments)

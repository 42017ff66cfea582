"""The basis and the offset, as real matrices for many curves at once."""

from copy import copy
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..._backends.fit_signatures import PARAMETER
from ..._base.arguments import cast
from ..._base.modes import constants
from ..._base.torch_private import as_array, has_tangent
from ..arrays import first
from ..programs.program import Program
from .automatic import Automatic
from .builtin import is_self_contained
from .definition import Definition
from .differences import Differences
from .probe import PASSED, Probe, nearby, take_probe
from .sampling import Recording, built_in_program

# "seen" is quicker than "all", but right only until `Model.dependences` changes.
Derivatives = Literal["none", "seen", "all"]


class Evaluation(NamedTuple):
    """The model at given parameters. `System` explains D and its incidence."""

    Phi: Tensor  # (B, 1 or s, m, n)
    D: Tensor  # (B, 1 or s, m, p)
    incidence: Tensor
    offset: Tensor | None  # (B, 1 or s, m)


class Form(NamedTuple):
    """What the data and the options say about a model."""

    per_curve_x: bool
    is_complex: bool
    real_coefficients: bool = False


class Model:
    """`basis @ coefficients + offset`, tried on one `alpha`. x is common, or `(F, s, ...)`.

    Its values come from torch, so that they can be differentiated by anything. Its derivatives by
    alpha come from a recorded `program` if there is no `obstacle` to one, else from automatic
    differentiation, and if that misses something from differences.
    """

    def __init__(self, definition: Definition, alpha: Tensor, x: Tensor, form: Form) -> None:
        self.definition, self.per_curve_x = definition, form.per_curve_x
        self.program: Program | None = None
        self.obstacle: str | None = None
        self._form, self._alpha, self._other_x = form, alpha, x
        if form.per_curve_x:
            x, self._other_x = first(x.flatten(0, 1)), first(x.flatten(0, 1)[-1:])
        self._check_x(x)
        self._recording: Recording | None = None
        self._envelope: Tensor | None = None
        self._fixed: frozenset[int] = frozenset()  # their derivatives need not be finite
        self.probe: Probe | None = None
        self.is_complex = form.is_complex
        self.requires_grad = self.has_tangent = False
        if is_self_contained(definition.basis) and not definition.offset and definition.expansion:
            self.points, self.columns = x.shape[0], [*definition.expansion.spans()][-1][1].stop
        else:
            self._recording = Recording(definition, alpha, x, form.per_curve_x)
            self._take_shapes(*self._recording.values)
        self.complex_coefficients = self.is_complex and not form.real_coefficients
        self.m = self.points * (1 + self.is_complex)
        self.n = self.columns * (1 + self.complex_coefficients)

    def _check_x(self, x: Tensor) -> None:
        expansion = self.definition.expansion
        if expansion and not expansion.has_functions:
            several = expansion.predictors > 1 or bool(self.definition.local)
            if x.shape[1:] != (2,) * several or x.ndim == 0 or x.is_complex():
                what = "two real `x`" if expansion.predictors > 1 else "one real `x`"
                raise ValueError(
                    f"fit: this built-in `basis` takes {what} per point; got {x.dtype} of shape "
                    f"{tuple(x.shape)} for a curve. If each curve has its own, pass "
                    "per_curve_x=True."
                )

    def _take_shapes(self, Phi: Tensor, *offset: Tensor) -> None:
        self.points, self.columns = Phi.shape  # as the user counts them
        if offset and len(offset[0]) != self.points:
            raise ValueError(
                f"fit: `offset` must return one value for each of the {self.points} rows of "
                f"`basis`; got {len(offset[0])}."
            )
        for value in (Phi, *offset):
            self.is_complex |= value.dtype.is_complex
            self.requires_grad |= value.requires_grad
            self.has_tangent |= has_tangent(value)

    def prepare(self, envelope: Tensor | None = None) -> "Model":
        """Make ready for derivatives. `envelope`, `(k, 2)`, holds every alpha that is allowed."""
        alpha, flags = self._alpha, (self.is_complex, self.complex_coefficients)
        recording, self._recording, self._envelope = self._recording, None, envelope
        if envelope is not None:
            self._fixed = frozenset(l for l, (a, b) in enumerate(envelope.tolist()) if a == b)
        if self.points == 0:
            self.obstacle = "there are no points"
        elif recording is None:
            self.program = built_in_program(self.definition, alpha, self._other_x, *flags)
        else:
            self.program, self.obstacle = recording.program(self._fixed, *flags), recording.obstacle
            self.probe = PASSED.find(self.definition, self.program) if self.program else None
            if self.probe is None:
                with constants():
                    self._verify(recording)
        return self

    def with_local_parts(self, local: tuple[bool, ...], x: Tensor) -> "Model":
        """Prepared likewise, for a `located` x."""
        definition = copy(self.definition)
        definition.local = local
        return Model(definition, self._alpha, x, self._form).prepare(self._envelope)

    def _verify(self, recording: Recording) -> None:
        """At another alpha, and at another curve's x."""
        device, point = self._alpha.device, nearby(self._alpha, self._envelope)
        self.probe = probe = take_probe(self.definition, point, as_array(self._other_x), device)
        program = self.program
        if program and probe.is_met_by(program, device) and recording.is_complete(program):
            return PASSED.add(self.definition, program, probe)
        self.program = None
        self.obstacle = (
            self.obstacle or "the model changes from call to call, or uses alpha outside torch"
        )
        alpha, x = probe.arguments(device)
        self._check_derivatives(alpha[None], x[None] if self.per_curve_x else x, True)

    def review(self, alpha: Tensor, x: Tensor) -> None:
        """For arguments of `evaluate`. What leaves torch may matter only where a fit has ended."""
        if self.program is None and self.points:
            self._check_derivatives(*self._rows(alpha, x), False)

    def _check_derivatives(self, alpha: Tensor, x: Tensor, of_all: bool) -> None:
        """Changes to differences where torch's are wrong. A part that batches stays in torch."""
        for i, part in enumerate(self._parts if alpha.numel() else ()):
            if isinstance(part, Automatic) and (of_all or not part.batches(alpha, x)):
                differences = Differences(part.values_of_one, self.per_curve_x, self._envelope)
                if differences.contradicts(part, alpha, x):
                    self._parts[i] = differences

    @cached_property
    def _parts(self) -> list[Any]:
        """How the basis, and the offset as one column, run in torch."""
        definition = self.definition

        def basis(alpha: Tensor, x: Tensor) -> Tensor:
            return definition.columns(alpha.clone(), x.clone())

        def offset(alpha: Tensor, x: Tensor) -> Tensor:
            return definition.term(alpha.clone(), x.clone())[:, None]

        parts = [Automatic("basis", basis, self.per_curve_x, self.points * self.columns)]
        return parts + [Automatic("offset", offset, self.per_curve_x, self.points)] * bool(
            definition.offset
        )

    @property
    def by_differences(self) -> bool:
        """Whether torch cannot differentiate it by alpha."""
        return self.program is None and not all(isinstance(p, Automatic) for p in self._parts)

    @property
    def dependences(self) -> list[int]:
        """What trials have shown: how many derivatives each part has in torch, or -1 if none."""
        parts = () if self.program else self._parts
        return [len(part.seen) if isinstance(part, Automatic) else -1 for part in parts]

    def offset_may_use(self, l: int) -> bool:
        """Whether the offset may depend on this parameter."""
        if self.program is None:
            return bool(self.definition.offset)
        return [self.n, l] in self.program.code.incidence.tolist()

    def near(self, alpha: Tensor, x: Tensor, with_limits: bool = False) -> "Model":
        """A model whose values torch can differentiate at these arguments of `evaluate`."""
        model, (alpha, x) = copy(self), self._rows(alpha, x)
        model._parts = [
            part.expansion(alpha, x) if isinstance(part, Differences) else copy(part)
            for part in self._parts
        ]
        for part in model._parts if with_limits else ():
            if isinstance(part, Automatic):
                part.takes_limits = True
        return model

    def _rows(self, alpha: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self.per_curve_x:
            return alpha, x
        return alpha.repeat_interleave(x.shape[1], 0), x.flatten(0, 1)

    def evaluate(self, alpha: Tensor, x: Tensor, derivatives: Derivatives) -> Evaluation:
        """The model for `alpha` `(B, k)` and the common x, or an x `(B, s, ...)` for each curve."""
        batch = (len(alpha), x.shape[1] if self.per_curve_x else 1)
        alpha, x = self._rows(alpha, x)
        if self.program and derivatives != "none":
            entries = self.program.read_x(x if self.per_curve_x else x[None], 1)
            A, n = self.program.evaluate(alpha.unsqueeze(-1), entries).unflatten(0, batch), self.n
            incidence = torch.from_numpy(self.program.code.incidence.astype("int64"))
            offset = A[..., n] if self.definition.offset else None
            return Evaluation(A[..., :n], A[..., n + 1 :], incidence, offset)
        dtype = alpha.dtype.to_complex() if self.is_complex else alpha.dtype
        found = []
        for part, columns in zip(self._parts, (self.columns, 1), strict=False):
            if derivatives == "none" or alpha.numel() == 0:
                values = (
                    part.values(alpha, x)
                    if len(alpha)
                    else alpha.new_empty(0, self.points, columns)
                )
                D, incidence = values[..., :0], torch.empty(0, 2, dtype=torch.int64, device="cpu")
            elif derivatives == "seen" and isinstance(part, Automatic):
                values, D, incidence = part.seen_derivatives(alpha, x)
            else:
                values, D, incidence = part.derivatives(alpha, x)
            if self._fixed and len(incidence):  # torch 2.6 cannot list one under a transform
                free = [
                    i
                    for i, l in enumerate(incidence[:, PARAMETER].tolist())
                    if l not in self._fixed
                ]
                D, incidence = D[..., free], incidence[free]
            values, D = (cast(A, dtype).unflatten(0, batch) for A in (values, D))
            found.append((values, D, incidence))
        return self._as_real(*found)

    def _as_real(
        self, basis: tuple[Tensor, ...], term: tuple[Tensor, ...] | None = None
    ) -> Evaluation:
        Phi, D, incidence = basis
        if self.complex_coefficients:
            incidence = torch.cat([incidence, _shift(incidence, self.columns)])
            Phi, D = (torch.cat([A, 1j * A], -1) for A in (Phi, D))
        if term:
            D, incidence = (
                torch.cat([D, term[1]], -1),
                torch.cat([incidence, _shift(term[2], self.n)]),
            )
        offset = term[0].squeeze(-1) if term else None
        if self.is_complex:
            Phi, D = split_parts(Phi, -2), split_parts(D, -2)
            offset = None if offset is None else split_parts(offset)
        return Evaluation(Phi, D, incidence, offset)


def split_parts(Z: Tensor, dim: int = -1) -> Tensor:
    """The real parts, followed along `dim` by the imaginary ones."""
    return torch.cat([Z.real, Z.imag if Z.is_complex() else torch.zeros_like(Z)], dim)


def join_parts(X: Tensor) -> Tensor:
    """The inverse of `split_parts` on the last axis."""
    half = X.shape[-1] // 2
    return torch.complex(X[..., :half], X[..., half:])


def _shift(incidence: Tensor, columns: int) -> Tensor:
    return incidence + incidence.new_tensor([columns, 0])

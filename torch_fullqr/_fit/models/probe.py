"""A second run of a model, against which its program is checked.

A recording sees one run, so a state that changes from call to call would pass for a constant. The
same values later tell whether a result still has the model that was fitted.
"""

from typing import Any, NamedTuple

import numpy
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._base.modes import constants
from ..._base.torch_private import as_array
from ..._base.tuning import KEPT_PROBES, PROBE_ENTRIES
from ..arrays import NUMPY_TYPES, moved
from ..programs.program import Program
from .definition import Definition


class Probe(NamedTuple):
    """`[Phi | offset]` at one alpha and x. It holds no tensor, so it can be kept."""

    alpha: NDArray[Any]
    x: NDArray[Any]
    values: NDArray[Any]

    def arguments(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """New copies of alpha and x."""
        return moved(self.alpha.copy(), device), moved(self.x.copy(), device)

    def is_met_by(self, program: Program, device: torch.device) -> bool:
        """Whether the program gives these values."""
        (alpha, x), sizes = self.arguments(device), program.code.sizes
        found = as_array(program.evaluate(alpha.view(1, -1, 1), program.read_x(x[None], 1)))[0]
        found = found[: sizes.points] + 1j * found[sizes.points :] if sizes.parts > 1 else found
        return agree(found[:, [*range(self.values.shape[1] - 1), sizes.coefficients]], self.values)

    def is_repeated_by(self, definition: Definition, device: torch.device) -> bool:
        """Whether these functions give the same values, if they can."""
        with constants():
            try:
                now = take_probe(definition, self.alpha, self.x, device).values
            except (RuntimeError, ValueError, IndexError):  # they have been adapted to other points
                return True
        return now.shape != self.values.shape or agree(now, self.values)


def take_probe(
    definition: Definition, alpha: NDArray[Any], x: NDArray[Any], device: torch.device
) -> Probe:
    """Run the functions there."""
    probe = Probe(alpha, x.copy(), x)
    arguments = probe.arguments(device)
    Phi = as_array(definition.columns(*arguments))
    offset = (
        as_array(definition.term(*arguments)) if definition.offset else numpy.zeros(len(Phi), bool)
    )
    return probe._replace(values=numpy.concatenate([Phi.T, offset[None]]).T.copy("F"))


def nearby(alpha: Tensor, envelope: Tensor | None) -> NDArray[Any]:
    """A point at which every parameter differs from alpha, if it can within the envelope."""
    values = alpha.tolist()
    others = [a + 0.02 * (1 + l % 7 / 9) * (abs(a) or 1) for l, a in enumerate(values)]
    for l, (lower, upper) in enumerate(() if envelope is None else envelope.tolist()):
        if others[l] > upper:
            others[l] = max(2 * values[l] - others[l], lower) if values[l] > lower else upper
    return numpy.array(others, NUMPY_TYPES[alpha.dtype])


def agree(found: NDArray[Any], expected: NDArray[Any]) -> bool:
    """Whether two matrices of columns differ by no more than rounding could explain.

    Where torch has no finite value, a program may have the limit.
    """
    if found.shape != expected.shape:
        return False
    limits = [numpy.finfo(X.dtype) for X in (found, expected) if X.dtype.kind in "fc"]
    eps, tiny = max(((float(limit.eps), float(limit.tiny)) for limit in limits), default=(0, 0))
    with numpy.errstate(all="ignore"):
        errors, finite = abs(found - 1.0 * expected), numpy.isfinite(expected)
        allowed = 16 * tiny + 4 * eps**0.5 * abs(expected).max(0, where=finite, initial=0)
        return bool(((errors <= allowed) | ~finite).all())


class Passed:
    """Programs that have met a probe.

    If the same functions give the same code and the same constants again, nothing in them has
    escaped the recording this time either. So a loop over curves runs them once for each.
    """

    def __init__(self) -> None:
        self._entries: dict[tuple[object, ...], tuple[object, bytes, Probe]] = {}

    @staticmethod
    def _key(definition: Definition, program: Program) -> tuple[object, ...]:
        return id(program.code), *[function.identity for function in definition.functions]

    def find(self, definition: Definition, program: Program) -> Probe | None:
        """The probe that this program has met."""
        entry = self._entries.get(self._key(definition, program))
        return entry[2] if entry and entry[1] == program.values.tobytes() else None

    def add(self, definition: Definition, program: Program, probe: Probe) -> None:
        """The entry keeps the code alive, so that no other can take its id."""
        if max(probe.values.size, probe.x.size, program.values.size) <= PROBE_ENTRIES:
            if len(self._entries) >= KEPT_PROBES:
                self._entries.clear()
            entry = program.code, program.values.tobytes(), probe
            self._entries[self._key(definition, program)] = entry


PASSED = Passed()

"""How a fit ended, and what to try about it."""

from enum import IntEnum

from torch import Tensor

from ..._backends.fit_signatures import Status

RUNNING = Status.RUNNING.value  # never seen by users


class FitStatus(IntEnum):
    """The values of `FitResult.status`. Only `CONVERGED` is a success."""

    CONVERGED = Status.CONVERGED.value
    MAX_ITER = Status.MAX_ITER.value
    STALLED = Status.STALLED.value
    UNDETERMINED = Status.UNDETERMINED.value
    BAD_START = Status.BAD_START.value
    BAD_DATA = Status.BAD_DATA.value

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    FitStatus.CONVERGED: "The fit reached a stationary point of its loss.",
    FitStatus.MAX_ITER: (
        "The fit was still improving at the last iteration. Raise `max_iter`, start closer, or "
        "bound a parameter that runs away."
    ),
    FitStatus.STALLED: (
        "No step lowers the loss, yet this is not a stationary point. Try another "
        "`alpha0`, or fewer terms if two have merged. If the basis is not smooth or is computed "
        "inexactly, raise `tol`."
    ),
    FitStatus.UNDETERMINED: (
        "The data do not determine a parameter: it has no effect here, or only one that the other "
        "unknowns have too. Fix it, drop its term or try another `alpha0`. Each column of the "
        "basis has a coefficient, so its amplitude does not belong in alpha."
    ),
    FitStatus.BAD_START: (
        "The model, its derivative or its loss is not finite at the start. Change `alpha0`, or "
        "rescale x."
    ),
    FitStatus.BAD_DATA: (
        "The data or weights hold a NaN or an infinity. Give those points weight 0, or pass "
        'nan_policy="omit" to leave out NaN.'
    ),
}


def tally(status: Tensor) -> dict[FitStatus, int]:
    """How many fits have each status that occurs."""
    counts = status.flatten().bincount().tolist()
    return {FitStatus(value): count for value, count in enumerate(counts) if count}


def explain(counts: dict[FitStatus, int]) -> str:
    """A line for each status."""
    return "\n".join(f"{count} {code.name}: {code.message}" for code, count in counts.items())

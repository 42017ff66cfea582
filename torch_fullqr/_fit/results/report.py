"""A fit in words and tables."""

from collections.abc import Sequence
from itertools import compress
from math import prod

import numpy
from torch import Tensor

from ..iteration.status import FitStatus
from ..models.definition import Definition
from ..models.user import Names, entries

_QUANTILES = {"median": 0.5, "5%": 0.05, "95%": 0.95}
_LISTED = 24  # the entries of alpha in one line


class Printed(str):
    """Text that has been printed, so that a prompt or a notebook does not show it again."""

    def __repr__(self) -> str:
        return ""


def locate(caller: str, index: int | Sequence[int] | None, shape: Sequence[int]) -> int:
    """The position of `index` in the flattened `shape`. None is the first."""
    try:
        places = numpy.arange(prod(shape)).reshape(shape)
        return int(places.flat[0] if index is None else places[tuple(numpy.ravel(index))].item())
    except (IndexError, ValueError):
        raise ValueError(
            f"{caller}: `index` must pick one entry of the shape {tuple(shape)}; got {index!r}."
        ) from None


def one_line(alpha: Tensor, rss: Tensor, status: Tensor) -> str:
    """For `repr`."""
    if status.ndim:
        converged = int((status == FitStatus.CONVERGED).sum())
        return f"FitResult({converged} of {status.numel()} fits converged)"
    listed = ", ".join(f"{value:.6g}" for value in alpha.flatten()[:_LISTED].tolist())
    listed += ", ..." * (alpha.numel() > _LISTED)
    return (
        f"FitResult(alpha=[{listed}], rss={rss.item():.6g}, status={FitStatus(int(status)).name})"
    )


def outcome(status: float, steps: float, rss: float, dof: float) -> str:
    """How one fit ended."""
    code = FitStatus(int(status))
    text = f"{code.name} after {steps} iterations. {code.message}\n"
    return text + f"rss {rss:.8g} on {dof} degrees of freedom\n\n"


def labels(names: Names | None, definition: Definition | None, k: int) -> list[str]:
    """For the entries of alpha."""
    if names is not None:
        sizes = dict(names)
        found = {
            l: name if sizes[name] is None else f"{name}[{i}]"
            for name, own in entries(names).items()
            for i, l in enumerate(own)
        }
        return [found[l] for l in range(k)]
    kinds = definition.expansion.names if definition and definition.expansion else [""] * k
    return [f"alpha[{l}] {kind}".strip() for l, kind in enumerate(kinds)]


def values(
    names: list[str],
    shared: Tensor | None,
    alpha: Tensor,
    c: Tensor,
    alpha_errors: Tensor,
    c_errors: Tensor,
) -> str:
    """One fit's alpha `(1 or s, k)` and coefficients `(s, n)`. Of many curves, their spread."""
    header, rows = ("", "value", "std. error"), _errors(names, alpha[0], alpha_errors[0])
    if len(c) == 1:
        return _table(header, rows + _errors(_coefficient_names(c), c[0], c_errors[0]))
    marks = [True] * len(names) if shared is None else shared.tolist()
    own = [row for row, mark in zip(_spread(names, alpha), marks, strict=True) if not mark]
    curves = _table((f"{len(c)} curves", *_QUANTILES), own + _spread(_coefficient_names(c), c))
    return _table(header, list(compress(rows, marks))) + "\n\n" + curves


def spread(names: list[str], alpha: Tensor, c: Tensor, rss: Tensor) -> str:
    """The median and the middle 90% of alpha `(F, 1 or s, k)`, c `(F, s, n)` and rss `(F, 1)`."""
    rows = _spread(names, alpha.flatten(0, 1)) + _spread(_coefficient_names(c), c.flatten(0, 1))
    return _table(("converged fits", *_QUANTILES), rows + _spread(["rss"], rss))


def _coefficient_names(c: Tensor) -> list[str]:
    return [f"coefficients[{j}]" for j in range(c.shape[-1])]


def _errors(names: list[str], values: Tensor, errors: Tensor) -> list[Sequence[str]]:
    entries = zip(names, values.tolist(), errors.tolist(), strict=True)
    return [(name, f"{value:.8g}", f"{error:.3g}") for name, value, error in entries]


def _spread(names: list[str], values: Tensor) -> list[Sequence[str]]:
    if len(values) == 0:
        return []
    if values.is_complex():
        names, values = [f"|{name}|" for name in names], values.abs()
    array = values.cpu().double().numpy()
    quantiles = numpy.quantile(array, list(_QUANTILES.values()), axis=0)
    return [
        (name, *(f"{q:.6g}" for q in row)) for name, row in zip(names, quantiles.T, strict=True)
    ]


def _table(header: Sequence[str], rows: list[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in (header, *rows)
    )

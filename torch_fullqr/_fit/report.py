"""A fit in words and tables."""

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING

import numpy
import torch
from torch import Tensor

from .builtin import Basis, parameter_names
from .status import FitStatus

if TYPE_CHECKING:
    from .result import FitResult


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


def one_line(result: "FitResult") -> str:
    """For `repr`."""
    if result.status.ndim:
        return f"FitResult({int(result.success.sum())} of {result.status.numel()} fits converged)"
    alpha = ", ".join(f"{value:.6g}" for value in result.alpha.tolist())
    status = FitStatus(int(result.status)).name
    return f"FitResult(alpha=[{alpha}], rss={result.rss.item():.6g}, status={status})"


def summary(result: "FitResult", index: int | Sequence[int] | None) -> str:
    """Values and errors of one fit. Where there are many, their median and middle 90%."""
    F, k, n = result.status.numel(), result.alpha.shape[-1], result.coefficients.shape[-1]
    s = result._y.shape[1]
    names = [f"alpha[{l}]" for l in range(k)]
    if isinstance(result._basis, Basis):
        names = [" ".join(p) for p in zip(names, parameter_names(result._basis, k), strict=True)]
    coefficient_names = [f"coefficients[{j}]" for j in range(n)]
    alpha, c = result.alpha.detach().view(F, k), result.coefficients.detach().view(F, s, n)
    if index is None and F != 1:
        good = result.success.flatten()
        rows = _spread(names, alpha[good]) + _spread(coefficient_names, c[good].flatten(0, 1))
        rows += _spread(["rss"], result.rss.detach().view(F, 1)[good])
        return f"{result.message}\n\n" + _table(("converged fits", "median", "5%", "95%"), rows)

    i = locate("summary", index, result.status.shape)
    status = FitStatus(int(result.status.flatten()[i]))
    rss, dof, steps = (v.flatten()[i].item() for v in (result.rss, result.dof, result.iterations))
    text = f"{status.name} after {steps} iterations. {status.message}\n"
    text += f"rss {rss:.8g} on {dof} degrees of freedom\n\n"
    rows = _errors(names, alpha[i], result.alpha_stderr.view(F, k)[i])
    if s == 1:
        rows += _errors(coefficient_names, c[i, 0], result.coefficients_stderr.view(F, n)[i])
        return text + _table(("", "value", "std. error"), rows)
    spread = _table((f"{s} curves", "median", "5%", "95%"), _spread(coefficient_names, c[i]))
    return text + _table(("", "value", "std. error"), rows) + "\n\n" + spread


def _errors(names: list[str], values: Tensor, errors: Tensor) -> list[Sequence[str]]:
    entries = zip(names, values.tolist(), errors.tolist(), strict=True)
    return [(name, f"{value:.8g}", f"{error:.3g}") for name, value, error in entries]


def _spread(names: list[str], values: Tensor) -> list[Sequence[str]]:
    if len(values) == 0:
        return []
    if values.is_complex():
        names, values = [f"|{name}|" for name in names], values.abs()
    quantiles = numpy.quantile(values.to("cpu", torch.float64).numpy(), [0.5, 0.05, 0.95], axis=0)
    return [
        (name, *(f"{q:.6g}" for q in row)) for name, row in zip(names, quantiles.T, strict=True)
    ]


def _table(header: Sequence[str], rows: list[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in (header, *rows)
    )

"""Draws one fitted curve."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .report import locate

if TYPE_CHECKING:
    from .result import FitResult


def plot(result: "FitResult", index: int | Sequence[int] | None, level: float) -> Any:
    """The data, the fit and its band, above the residual."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot needs matplotlib: pip install 'torch_fullqr[plot]'.") from error

    curve = _one_curve(result, locate("plot", index, result.residual.shape[:-1]))
    x, y = curve._x, curve._y[0, 0]
    one_predictor = x.shape == y.shape and not x.is_complex()
    place = x if one_predictor else torch.arange(len(y), device=y.device)
    order = place.argsort()
    # A model may be tied to its own points, as a convolution is, so it is drawn on those.
    lines = curve.predict(x), *curve.confidence_band(x, level)
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    parts = {"": torch.real}
    if curve.residual.is_complex():
        parts, y = {", real": torch.real, ", imaginary": torch.imag}, y.to(curve.residual.dtype)
    for i, (suffix, part) in enumerate(parts.items()):
        at, dots, line = _array(place[order]), f"C{2 * i}", f"C{2 * i + 1}"
        data, fit, low, high, residual = (
            _array(part(values[order])) for values in (y, *lines, curve.residual)
        )
        top.plot(at, data, ".", color=dots, markersize=4, label=f"data{suffix}")
        top.plot(at, fit, color=line, linewidth=1.2, label=f"fit{suffix}")
        top.fill_between(at, low, high, color=line, alpha=0.3, lw=0, label=f"{100 * level:g}% band")
        bottom.plot(at, residual, ".", color=dots, markersize=4)
    bottom.axhline(0, color="0.5", linewidth=0.8)
    bottom.set(xlabel="x" if one_predictor else "point", ylabel="residual")
    top.set(ylabel="y")
    top.legend(frameon=False)
    return figure


def _array(values: Tensor) -> Any:
    return values.detach().to("cpu", torch.float64).numpy()


def _one_curve(result: "FitResult", position: int) -> "FitResult":
    F, s, m = result._y.shape
    i, j = divmod(position, s)
    fit, curve = slice(i, i + 1), slice(j, j + 1)
    return replace(
        result,
        alpha=result.alpha.view(F, result.alpha.shape[-1])[i],
        coefficients=result.coefficients.view(F, s, result.coefficients.shape[-1])[i, j],
        residual=result.residual.view(F, s, m)[i, j],
        _x=result._x[i, j] if result._per_curve_x else result._x,
        _y=result._y[fit, curve],
        _per_curve_x=False,
        _estimated=[result._uncertainty().take(fit, curve)],
    )

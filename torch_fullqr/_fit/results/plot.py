"""Draws one fitted curve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def plot(x: Tensor, y: Tensor, lines: Sequence[Tensor], residuals: Tensor, level: float) -> Any:
    """The data, the `lines` of the fit and of its band, above the residual."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot needs matplotlib: pip install 'torch_fullqr[plot]'.") from error

    one_predictor = x.shape == y.shape and not x.is_complex()
    place = x if one_predictor else torch.arange(len(y), device=y.device)
    order = place.argsort()
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained"
    )
    parts = {"": torch.real}
    if residuals.is_complex():
        parts, y = {", real": torch.real, ", imaginary": torch.imag}, y.to(residuals.dtype)
    for i, (suffix, part) in enumerate(parts.items()):
        at, dots, line = _array(place[order]), f"C{2 * i}", f"C{2 * i + 1}"
        data, fit, low, high, residual = (
            _array(part(values[order])) for values in (y, *lines, residuals)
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
    return values.detach().cpu().double().numpy()

"""Guesses at one more term of a family, from what the terms so far leave of a curve.

Each function returns `(count, F, parameters)`, with a count that does not depend on the data.
"""

from collections.abc import Callable
from math import pi

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..models import families

_SCALES = 8
_ENVELOPES = (0, 3, 10, 30)  # rates, times the range of x
_RATES = 14


class Remainder:
    """F curves at the points x, `(F, m, predictors)`, with a residual and its weights."""

    def __init__(self, x: Tensor, residual: Tensor, weights: Tensor) -> None:
        used = (weights != 0) & x.isfinite().all(-1) & residual.isfinite()
        self.weights = (weights / weights.abs().amax(-1, keepdim=True)).square().where(used, 0)
        residual = (residual / weights).where(used, 0)
        self.values = (residual / residual.abs().amax(-1, keepdim=True)).nan_to_num(0)
        self.x = x.where(used.unsqueeze(-1), torch.nan)
        self.low = self.x.nan_to_num(torch.inf).amin(1)
        self.span = self.x.nan_to_num(-torch.inf).amax(1) - self.low
        # Where each point lies in the range, from 0 to 1.
        self.places = ((self.x - self.low[:, None]) / self.span[:, None]).nan_to_num(0).clamp(0, 1)

    def spacing(self, share: float) -> Tensor:
        """This quantile of the distances between neighbours."""
        gaps = self.x[..., 0].sort().values.diff()
        gaps = gaps.where(gaps > 0, torch.nan).sort().values
        place = (share * (gaps.isfinite().sum(-1, keepdim=True) - 1).clamp(min=0)).long()
        return pad(gaps, (0, 1), value=torch.nan).gather(-1, place)[:, 0]

    def binned(self, cells: int, *values: Tensor) -> Tensor:
        """The sums of the values over a grid with that many cells along each predictor."""
        F, _, d = self.places.shape
        strides = cells ** torch.arange(d - 1, -1, -1, device=self.x.device)
        index = ((self.places * (cells - 1)).round().long() * strides).sum(-1)
        sums = self.x.new_zeros(len(values), F, cells**d)
        sums.scatter_add_(-1, index.expand(len(values), -1, -1), torch.stack(values))
        return sums.view(len(values), F, *[cells] * d)


def _window(grid: Tensor, reach: int) -> Tensor:
    """Sums over the cells within reach, along every axis after the first two."""
    for axis in range(2, grid.ndim):
        running = pad(grid.movedim(axis, -1), (reach + 1, reach)).cumsum(-1)
        grid = (running[..., 2 * reach + 1 :] - running[..., : -2 * reach - 1]).movedim(-1, axis)
    return grid


def _peaks(left: Remainder) -> Tensor:
    """At each scale, the places that stand out most from their surroundings, up and down."""
    _, m, d = left.x.shape
    finest, found = max(m ** (1 / d), 5), []
    for scale in range(_SCALES):
        cells = round(5 * (finest / 5) ** (scale / (_SCALES - 1)))
        grid = left.binned(cells, left.weights * left.values, left.weights)
        (inner, weight), (outer, all_weight) = _window(grid, 1), _window(grid, 4)
        share = weight / all_weight
        contrast = (
            ((inner - share * outer) / (weight * (1 - share)).sqrt()).nan_to_num(0, 0, 0).flatten(1)
        )
        cell = left.span / (cells - 1)
        for best in (contrast.argmax(1), contrast.argmin(1)):
            centre = left.low + cell * torch.stack(torch.unravel_index(best, [cells] * d), -1)
            found.append(torch.cat([centre, cell.mean(-1, keepdim=True)], -1))
    return torch.stack(found)


def _voigts(left: Remainder) -> Tensor:
    centre, width = _peaks(left).unbind(-1)
    return torch.stack([centre, 0.7 * width, 0.5 * width], -1)


def _rates(left: Remainder) -> Tensor:
    """From a decay that barely shows to one that is over in a step or two, and two that grow."""
    slowest, fastest = 0.3 / left.span[:, 0], 1 / left.spacing(0.1)
    steps = torch.linspace(0, 1, _RATES, dtype=slowest.dtype, device=slowest.device).unsqueeze(-1)
    growing = torch.stack([-4 * slowest, -16 * slowest])
    return torch.cat([slowest * (fastest / slowest) ** steps, growing]).unsqueeze(-1)


def _sinusoids(left: Remainder) -> Tensor:
    """Under each envelope, the strongest frequency that the points can resolve."""
    cells, span = 4 * left.x.shape[1], left.span[:, 0]
    length = 1 << (3 * cells).bit_length()
    turns = (
        torch.arange(length // 2 + 1, dtype=span.dtype, device=span.device) * (cells - 1) / length
    )
    frequencies = 2 * pi * turns / span[:, None]
    resolved = (turns > 0.2) & (turns < cells / 4) & (frequencies < pi / left.spacing(0.5)[:, None])
    found = []
    for decay in _ENVELOPES:
        (grid,) = left.binned(
            cells, left.weights * left.values * (-decay * left.places[..., 0]).exp()
        )
        best = (torch.fft.rfft(grid, length).abs() * resolved).argmax(-1, keepdim=True)
        found.append(torch.stack([decay / span, frequencies.gather(-1, best)[:, 0]], -1))
    return torch.stack(found)


def rise(left: Remainder) -> Tensor:
    """`(F, 2)`: where the curve first gets half way to its extreme, and the width of that rise."""
    cells = min(max(left.x.shape[1], 2), 512)
    total, weight = _window(left.binned(cells, left.weights * left.values, left.weights), 1)
    means = total / weight
    heights = (means - means[:, :1]).nan_to_num(0).abs()
    highest, cell = heights.amax(-1, keepdim=True), left.span[:, 0] / (cells - 1)
    early, half, late = (
        (heights >= part * highest).byte().argmax(-1) for part in (0.25, 0.5, 0.75)
    )
    return torch.stack(
        [left.low[:, 0] + cell * half, cell * (0.7 * (late - early)).clamp(min=1)], -1
    )


PROPOSALS: dict[families.Family, Callable[[Remainder], Tensor]] = {
    **dict.fromkeys([families.GAUSSIAN, families.LORENTZIAN, families.SPOT], _peaks),
    **dict.fromkeys([families.EXPONENTIAL, families.BLURRED], _rates),
    families.VOIGT: _voigts,
    families.DAMPED_SINUSOID: _sinusoids,
}

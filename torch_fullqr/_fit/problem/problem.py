"""A validated fitting problem, and the pieces in which it is worked on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._backends.availability import reaches_kernels
from ..._backends.fit_signatures import COLUMN, PARAMETER, Box
from ..._base.arguments import cast
from ..._base.tuning import PIECE_ENTRIES
from ..linear.losses import Loss
from ..linear.system import System
from ..models.model import Derivatives, Model, split_parts

if TYPE_CHECKING:
    from ..._distributed.ranks import Ranks

Fits = slice | Tensor
ALL = slice(None)


class Curves(NamedTuple):
    """Real data in the working precision, with weight 0 at the points that are left out."""

    x: Tensor  # common, or (B, s, ...)
    y: Tensor  # (B, s, m)
    weights: Tensor | None  # (B, s, m)
    limits: Tensor | None  # (B, s, n, 2)
    coefficients: Tensor | None  # (B, s, n)


class Layout(NamedTuple):
    """How the user sees the results."""

    batch: tuple[int, ...]  # the shape of the fits
    shared: bool
    dtype: torch.dtype  # real
    absolute_sigma: bool = False


class Ties(NamedTuple):
    """Each run of this many fits of one curve is one fit, which shares the marked parameters."""

    mask: Tensor  # (k,)
    curves: int

    def grouped(self, values: Tensor) -> Tensor:
        """With the first axis split into the fits and their curves."""
        return values.unflatten(0, (len(values) // self.curves, self.curves))

    def repeated(self, values: Tensor) -> Tensor:
        """Each fit's value for each of its curves."""
        return values.repeat_interleave(self.curves, 0)


@dataclass
class Problem:
    """F fits of s curves. y and the weights are as they came, and are converted piece by piece."""

    model: Model
    x: Tensor  # common, or (F, s, ...); `located` if there is an origin
    y: Tensor  # (F, s, points)
    weights: Tensor | None  # (F, s, points)
    used: Tensor | None  # (F, s, points)
    box: Tensor  # (F, k, 3): a `Box`, whose bounds are equal where a parameter is fixed
    limits: Tensor | None  # (F, s, n, 2): the bounds of the coefficients
    loss: Loss
    layout: Layout
    ties: Ties | None = None
    origin: Tensor | None = None  # (1,) or (F, s, 1)
    # (F, s, n), or NaN: where a loss that is not linear starts. It may have several minima.
    coefficients: Tensor | None = None
    split_rows: "Ranks | None" = None
    split_curves: "Ranks | None" = None

    @property
    def ranks(self) -> "Ranks | None":
        """The processes that share the data, if any."""
        return self.split_rows or self.split_curves

    @cached_property
    def obstacle(self) -> str | None:
        """Why the fitting kernel cannot take the curves, if it cannot."""
        if self.model.program is None:
            return self.model.obstacle
        if self.split_rows:
            return "the points are split over processes"
        if not reaches_kernels(self.box, self.x, self.y, self.weights, self.limits):
            return "the kernels must be built for this device, and run outside transforms and modes"
        return None

    def started(self, alpha: Tensor, pinned: Tensor | None = None) -> "Problem":
        """With another start `(F, k)`, moved inside the bounds, and the `pinned` held there."""
        box = Box(*self.box.detach().unbind(-1))
        lower, upper = box.lower, box.upper
        alpha = alpha.clamp(lower, upper)
        if pinned is not None:
            lower, upper = alpha.where(pinned, lower), alpha.where(pinned, upper)
        return replace(self, box=torch.stack(Box(lower=lower, upper=upper, start=alpha), -1))

    def some(self, fits: Fits) -> "Problem":
        """These fits alone, for solving."""
        names = [
            "y",
            "weights",
            "used",
            "box",
            "limits",
            "coefficients",
            *["x"] * self.model.per_curve_x,
        ]
        tensors: dict[str, Any] = {name: getattr(self, name) for name in names}
        return replace(self, **{name: X[fits] for name, X in tensors.items() if X is not None})

    def pieces(self, fits: int) -> Iterator[tuple[slice, list[slice]]]:
        """Ranges of fits, each with ranges of curves, that keep the memory in use bounded."""
        s, k = self.y.shape[1], self.box.shape[1]
        m = max(self.split_rows.counts) if self.split_rows else self.model.m
        # Automatic derivatives are taken a few parameters at a time.
        entries = max(m, k + 1) * ((self.model.n + 1) * (min(k, 4) + 1) + k)
        curves = max(PIECE_ENTRIES // entries, 1)
        along_curves = [slice(i, i + curves) for i in range(0, max(s, 1), curves)]
        step = max(curves // max(s, 1), 1)
        for first in range(0, fits, step):
            yield slice(first, first + step), along_curves

    def take(self, fits: Fits = ALL, curves: slice = ALL) -> Curves:
        """Some of the data."""

        def part(X: Tensor) -> Tensor:
            return X if fits is ALL and curves is ALL else X[fits, curves]

        dtype, y = self.box.dtype, part(self.y)
        weights = None if self.weights is None else cast(part(self.weights), dtype)
        if self.used is not None:
            weights = (
                cast(part(self.used), dtype)
                if weights is None
                else weights.where(part(self.used), 0)
            )
        if self.model.is_complex:
            y, weights = split_parts(y), None if weights is None else weights.tile(2)
        x = part(self.x) if self.model.per_curve_x else self.x
        limits, c = (X if X is None else part(X) for X in (self.limits, self.coefficients))
        return Curves(x, cast(y, dtype), weights, limits, c)

    def system(self, alpha: Tensor, curves: Curves, derivatives: Derivatives) -> System:
        """The linear problem on the points that this process holds."""
        Phi, D, incidence, offset = self.model.evaluate(alpha, curves.x, derivatives)
        return System(Phi, D, incidence, curves.y, curves.weights, offset, curves.limits)

    def joined(self, system: System) -> System:
        """A system that is orthogonally equivalent to the weighted points of all processes."""
        if not (ranks := self.split_rows):
            return system
        Phi, local, incidence, y = system.weighted()[:4]
        n, k = Phi.shape[-1], self.box.shape[1]
        columns, parameters = incidence[:, COLUMN], incidence[:, PARAMETER]
        # A derivative may be zero on one rank's rows and not on another's.
        present = torch.zeros(n + 1, k, dtype=torch.int32, device=Phi.device)
        present[columns, parameters] = 1
        present = ranks.total(present).cpu() > 0
        places = present.flatten().cumsum(0).view(n + 1, k) - 1
        D = local.new_zeros(*local.shape[:-1], int(present.sum()))
        D[..., places[columns, parameters]] = local
        R = ranks.stack(torch.cat([Phi, D, y.unsqueeze(-1)], -1))
        return System(R[..., :n], R[..., n:-1], present.nonzero(), R[..., -1], limits=system.limits)

    def over_points(self, value: Tensor) -> Tensor:
        """The sum over the processes that hold other points of the same curves."""
        return self.split_rows.total(value) if self.split_rows else value

    def over_curves(self, value: Tensor) -> Tensor:
        """The sum over the other curves of the same fit, here and elsewhere, for each of F."""
        value = self.ties.grouped(value).sum(1) if self.ties else value
        value = self.split_curves.total(value) if self.split_curves else value
        return self.ties.repeated(value) if self.ties else value

    def total(self, value: Tensor) -> Tensor:
        """Both."""
        return self.over_curves(self.over_points(value))

    def total_norm(self, sizes: Tensor) -> Tensor:
        """`over_curves` for norms, whose squares may be out of range."""
        if not (self.ties or self.split_curves):
            return sizes
        unit = self.over_curves(sizes).clamp(min=torch.finfo(sizes.dtype).tiny)
        return unit * self.over_curves((sizes / unit).square()).sqrt()

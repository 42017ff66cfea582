"""A validated fitting problem, and the pieces in which it is worked on."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..._base.arguments import cast
from ..linear.nonnegative import passive_set
from ..linear.system import PIECE_ENTRIES, System
from ..models.model import Derivatives, Model, split_parts

if TYPE_CHECKING:
    from ..._distributed.ranks import Ranks

Fits = slice | Tensor


class Curves(NamedTuple):
    """Real data in the working precision, with weight 0 at omitted points."""

    x: Tensor  # common, or (B, s, ...)
    y: Tensor  # (B, s, m)
    weights: Tensor | None  # (B, s, m)


class Layout(NamedTuple):
    """How the user sees the results."""

    batch: tuple[int, ...]  # the shape of the fits
    shared: bool
    dtype: torch.dtype  # real


@dataclass(frozen=True)
class Problem:
    """F fits of s curves. y and the weights are as they came, and are converted piece by piece."""

    model: Model
    x: Tensor  # common, or (F, s, ...)
    y: Tensor  # (F, s, points)
    weights: Tensor | None  # (F, s, points)
    omit_nan: bool
    start: Tensor  # (F, k), within the bounds
    lower: Tensor  # (F, k); equal to `upper` where a parameter is fixed
    upper: Tensor
    nonnegative: Tensor | None  # (n,)
    layout: Layout
    split_rows: "Ranks | None" = None
    split_curves: "Ranks | None" = None

    @property
    def ranks(self) -> "Ranks | None":
        """The processes that share the data, if any."""
        return self.split_rows or self.split_curves

    def pieces(self, fits: int) -> Iterator[tuple[slice, list[slice]]]:
        """Ranges of fits, each with ranges of curves, that keep the memory in use bounded."""
        s, k = self.y.shape[1], self.start.shape[1]
        m = max(self.split_rows.counts) if self.split_rows else self.model.m
        # Automatic derivatives are taken a few parameters at a time.
        entries = max(m, k + 1) * ((self.model.n + 1) * (min(k, 4) + 1) + k)
        curves = max(PIECE_ENTRIES // entries, 1)
        along_curves = [slice(i, i + curves) for i in range(0, max(s, 1), curves)]
        step = max(curves // max(s, 1), 1)
        for first in range(0, fits, step):
            yield slice(first, first + step), along_curves

    def take(self, fits: Fits, curves: slice = slice(None)) -> Curves:
        """Some of the data."""
        dtype = self.start.dtype
        x = self.x[fits, curves] if self.model.per_curve_x else self.x
        y = self.y[fits, curves]
        weights = None if self.weights is None else cast(self.weights[fits, curves], dtype)
        if self.omit_nan:
            weights = torch.ones_like(y, dtype=dtype) if weights is None else weights
            weights = torch.where(y.isnan() | weights.isnan() | self.missing(x), 0, weights)
        if self.model.is_complex:
            y, weights = split_parts(y), None if weights is None else weights.tile(2)
        return Curves(x, cast(y, dtype).resolve_neg(), weights)

    def missing(self, x: Tensor) -> Tensor:
        """The points at which x has a NaN, if its first axis is that of the points."""
        axis = 2 if self.model.per_curve_x else 0
        if x.ndim <= axis or x.shape[axis] != self.model.points:
            return torch.zeros((), dtype=torch.bool, device=x.device)
        return x.isnan().unsqueeze(-1).flatten(axis + 1).any(-1)

    def system(self, alpha: Tensor, curves: Curves, derivatives: Derivatives) -> System:
        """The linear problem on the points that this process holds."""
        Phi, D, incidence, offset = self.model.evaluate(alpha, curves.x, derivatives)
        y = curves.y if offset is None else curves.y - offset
        return System(Phi, D, incidence, y, curves.weights)

    def joined(self, system: System) -> System:
        """A system that is orthogonally equivalent to the weighted points of all processes."""
        if not (ranks := self.split_rows):
            return system
        Phi, local, incidence, y, _ = system.weighted()
        n, k, (columns, parameters) = Phi.shape[-1], self.start.shape[1], incidence.T
        # A derivative may be zero on one rank's rows and not on another's.
        present = torch.zeros(n + 1, k, dtype=torch.int32, device=Phi.device)
        present[columns, parameters] = 1
        present = ranks.total(present).cpu() > 0
        places = present.flatten().cumsum(0).view(n + 1, k) - 1
        D = local.new_zeros(*local.shape[:-1], int(present.sum()))
        D[..., places[columns, parameters]] = local
        R = ranks.stack(torch.cat([Phi, D, y.unsqueeze(-1)], -1))
        return System(R[..., :n], R[..., n:-1], present.nonzero(), R[..., -1], None)

    def complete(self, system: System) -> System:
        """The `joined` system, with zeros for columns held at coefficient 0."""
        system = self.joined(system)
        if self.nonnegative is not None:
            system = system.weighted()
            kept = passive_set(system, self.nonnegative)
            system = system._replace(Phi=system.Phi * kept.unsqueeze(-2))
        return system

    def total(self, value: Tensor) -> Tensor:
        """The sum over the processes of a value that each has for each fit."""
        return self.ranks.total(value) if self.ranks else value

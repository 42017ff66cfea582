"""Fits whose data are split over processes. Loaded only for `group=`.

Ranks exchange triangular factors and never data. Each then takes the same step.
"""

import zlib
from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import _distributed as distributed
from . import implicit
from .advance import State
from .options import Options
from .problem import Problem
from .system import System, triangle


@dataclass(frozen=True)
class Ranks:
    """The collectives that a fit needs."""

    group: Any
    most_rows: int  # on any rank; it sets the size of the pieces, which must be the same on all

    def gather(self, X: Tensor) -> Tensor:
        """Every rank's X along a new first axis."""
        return distributed.gather(X, self.group)

    def sum(self, X: Tensor) -> Tensor:
        """The differentiable sum."""
        return distributed.total(X, self.group)

    def join(self, system: System, k: int) -> System:
        """A short system that is orthogonally equivalent to the weighted rows of all ranks."""
        Phi, local, (columns, parameters) = system.Phi, system.D, system.incidence.T
        n = Phi.shape[-1]
        # A derivative may be zero on one rank's rows and not on another's.
        present = torch.zeros(n + 1, k, dtype=torch.int32, device=Phi.device)
        present[columns, parameters] = 1
        present = self.sum(present).cpu() > 0
        places = present.flatten().cumsum(0).view(n + 1, k) - 1
        D = local.new_zeros(*local.shape[:-1], int(present.sum()))
        D[..., places[columns, parameters]] = local
        R = self.gather(triangle(torch.cat([Phi, D, system.y.unsqueeze(-1)], -1)))
        R = R.movedim(0, 2).flatten(2, 3)
        return System(R[..., :n], R[..., n:-1], present.nonzero(), R[..., -1], None)

    def follow_first(self, state: State) -> State:
        """The first rank's decisions, since unlike processors may round differently."""
        status = state.status.to(state.alpha).unsqueeze(-1)
        first = distributed.from_first(
            torch.cat([state.alpha, state.trial, status], -1), self.group
        )
        k = state.alpha.shape[-1]
        return state._replace(alpha=first[:, :k], trial=first[:, k:-1], status=first[:, -1].long())


def _checksum(*tensors: Tensor | None) -> str:
    values = [X.detach().to("cpu", torch.float64).flatten() for X in tensors if X is not None]
    return f"{zlib.crc32(array('d', torch.cat(values).tolist())):08x}"


def read_together(
    read: Callable[[], tuple[Problem, Options]], y: object, group: Any, split: str
) -> tuple[Problem, Options]:
    """Read the arguments on every rank. If one rank's are wrong or at odds, all raise."""

    def prepare() -> tuple[tuple[Problem, Options], int, str]:
        problem, options = read()
        model, (batch, shared, dtype) = problem.model, problem.layout
        if split == "curves" and not shared:
            raise ValueError(
                'fit: split="curves" needs shared=True. Separate fits have nothing to exchange, so '
                "fit each rank's curves without `group`."
            )
        data = f"{problem.y.shape[1]} curves" if split == "rows" else f"{model.points} points"
        limits = _checksum(problem.start, problem.lower, problem.upper, problem.nonnegative)
        description = (
            f"fits {batch} of {data} split by {split}, {model.n} real coefficients and "
            f"{problem.start.shape[1]} parameters in {dtype}, "
            f"{'a' if implicit.wanted(problem) else 'no'} gradient, {options}, and `alpha0`, "
            f"`bounds`, `fixed` and `nonnegative` with checksum {limits}"
        )
        return (problem, options), model.m, description

    (problem, options), rows = distributed.agree("fit", group, y, prepare)
    ranks = Ranks(group, max(rows))
    if split == "rows":
        return replace(problem, split_rows=ranks), options
    return replace(problem, split_curves=ranks), options

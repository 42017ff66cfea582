"""The agreement of several processes on one fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .derivatives import implicit
from .iteration.options import Options
from .problem.problem import Problem

Read = tuple[Problem, Options]


def _description(problem: Problem, options: Options, split: str) -> str:
    """All that must be the same on every rank."""
    from .._distributed.ranks import checksum

    model, ties, (batch, shared, dtype, absolute) = problem.model, problem.ties, problem.layout
    if split == "curves" and not (shared or ties):
        raise ValueError(
            'fit: split="curves" needs shared=True, or a mask. Separate fits have nothing to '
            "exchange, so fit each rank's curves without `group`."
        )
    box, limits, mask = problem.box, problem.limits, ties and ties.mask
    data = f"{problem.y.shape[1] * (ties.curves if ties else 1)} curves"
    if split == "curves":
        data, limits = f"{model.points} points", None
        box = ties.grouped(box)[:, 0, ties.mask] if ties else box
    return (
        f"fits {batch} of {data} split by {split}, {model.n} real coefficients and "
        f"{problem.box.shape[1]} parameters in {dtype}, "
        f"{'a' if implicit.wanted(problem) else 'no'} gradient, {options}, {problem.loss}, "
        f"absolute_sigma={absolute}, and a start, bounds and masks with checksum "
        f"{checksum(box, limits, mask)}"
    )


def _first_tensor(value: object) -> Tensor | None:
    if isinstance(value, list | tuple):
        return next((X for X in map(_first_tensor, value) if X is not None), None)
    return value if isinstance(value, Tensor) else None


def read_together(read: Callable[..., Read], x: object, y: object, group: Any, split: str) -> Read:
    """Read the arguments on every rank. If one rank's are wrong or at odds, all raise."""
    from .._distributed.ranks import agree

    def precision() -> tuple[Read, int, str]:
        found = read()
        return found, int(found[0].box.dtype == torch.float64), ""

    # Messages travel on the device that `read_data` chooses, since NCCL takes no CPU tensor.
    like = y if isinstance(y, Tensor) else x if isinstance(x, Tensor) else _first_tensor(y)
    # One rank's share of x may call for double precision.
    own, doubles = agree("fit", group, like, precision)

    def prepare() -> tuple[Read, int, str]:
        lags = any(doubles.counts) and own[0].box.dtype != torch.float64
        problem, options = read(in_double=True) if lags else own
        return (problem, options), problem.model.m, _description(problem, options, split)

    (problem, options), ranks = agree("fit", group, like, prepare)
    if split == "rows":
        return replace(problem, split_rows=ranks), options
    return replace(problem, split_curves=ranks), options

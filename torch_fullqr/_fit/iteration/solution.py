"""Where fits ended."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.problem import Fits, Problem

Report = Callable[[int], object]  # takes how many more fits have ended


class Solution(NamedTuple):
    """With `Ties`, each curve has the last three of its fit."""

    alpha: Tensor  # (F, k)
    coefficients: Tensor  # (F, s, n)
    residual: Tensor  # (F, s, m)
    size: Tensor  # (F,): the square root of the loss
    status: Tensor  # (F,)
    iterations: Tensor  # (F,)
    L: Tensor | None = None  # the linearization at alpha, if it was asked for

    def put(self, fits: Fits, part: "Solution") -> None:
        """Overwrite these fits."""
        for whole, values in zip(self, part, strict=True):
            if whole is not None and values is not None:
                whole[fits] = values

    def take(self, fits: Fits) -> "Solution":
        """These fits."""
        return Solution(*(X if X is None else X[fits] for X in self))  # type: ignore[arg-type]


def empty_solution(problem: Problem, with_linearization: bool) -> Solution:
    """Uninitialized."""
    (F, k, _), s, empty = problem.box.shape, problem.y.shape[1], problem.box.new_empty
    values = empty(F, k), empty(F, s, problem.model.n), empty(F, s, problem.model.m), empty(F)
    counts = empty(F, dtype=torch.int64), empty(F, dtype=torch.int64)
    return Solution(*values, *counts, empty(F, k + 2, k + 1) if with_linearization else None)


def ignore(count: int) -> None:
    """A Report for steps that the user does not count."""

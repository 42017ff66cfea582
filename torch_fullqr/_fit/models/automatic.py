"""A user's function of one curve, evaluated and differentiated for many."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.torch_private import uncompiled
from ..._base.tuning import PIECE_ENTRIES
from ..linear.system import incidence_matrix
from .limits import Limits
from .tangents import by_entries, pushforward

Columns = Callable[[Tensor, Tensor], Tensor]

_METHODS = "transforms", "autograd", "entries"  # of tangents.py, the quickest first
_TO_NUMBERS = {Tensor.__float__, Tensor.__int__, Tensor.__complex__, Tensor.item}
_FROM_LISTS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}


class _QuietNumbers(TorchFunctionMode):
    """torch warns when a tracked tensor becomes a number, but it is we who track alpha."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if function in _TO_NUMBERS or (
            function in _FROM_LISTS and any(isinstance(a, list | tuple) for a in arguments)
        ):
            with torch.no_grad():
                return function(*arguments, **(keywords or {}))
        return function(*arguments, **(keywords or {}))


class Automatic:
    """Batches `function(alpha, x) -> (m, n)` over the rows of alpha, and of x if `per_curve_x`.

    It uses `vmap` until the function refuses that, and then a loop. Likewise it takes derivatives
    by the first of `_METHODS` that works, with `Limits` from the first one on that needs them.
    """

    def __init__(self, name: str, function: Columns, per_curve_x: bool, entries: int) -> None:
        self._name, self.values_of_one, self._per_curve_x = name, function, per_curve_x
        self.takes_limits = False
        self._entries = max(entries, 1)  # of one value
        self._vectorized = True
        self.method: str | None = None  # once one has worked
        # Each (column, parameter) whose derivative `derivatives` has ever found not to be zero.
        self.seen: list[tuple[int, int]] = []
        self._colours: list[int] = []

    def _function(self, alpha: Tensor, x: Tensor) -> Tensor:
        if not self.takes_limits:
            return self.values_of_one(alpha, x)
        with Limits():
            return self.values_of_one(alpha, x)

    def values(self, alpha: Tensor, x: Tensor) -> Tensor:
        """The matrices `(B, m, n)` for `alpha` `(B, k)`."""
        if self._vectorized:
            try:
                if len(alpha) == 1:
                    return self._function(alpha[0], x[0] if self._per_curve_x else x)[None]
                return torch.vmap(self._function, (0, 0 if self._per_curve_x else None))(alpha, x)
            except RuntimeError:
                self._vectorized = False
        rows = enumerate(alpha)
        return torch.stack([self._function(a, x[i] if self._per_curve_x else x) for i, a in rows])

    def batches(self, alpha: Tensor, x: Tensor) -> bool:
        """Whether `vmap` takes it, as it takes no function whose values leave torch."""
        if self._vectorized:
            self.values(alpha[[0, 0]], x[[0, 0]] if self._per_curve_x else x)
        return self._vectorized

    def derivatives(self, alpha: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The matrices, the derivatives D of their columns that are not zero, and D's incidence."""
        k = alpha.shape[-1]
        seeds = torch.eye(k, dtype=alpha.dtype, device=alpha.device)
        step = max(PIECE_ENTRIES // (len(alpha) * self._entries), 1)
        values, first = self._push(alpha, x, seeds[:step])
        later = ((l, self._push(alpha, x, seeds[l : l + step])[1]) for l in range(step, k, step))
        values, D, incidence, pairs = present_columns(values, chain([(0, first)], later))
        self.seen = sorted({*pairs, *self.seen})
        self._colours = _colour(self.seen, k)
        return values, D, incidence

    def seen_derivatives(self, alpha: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same, if no column has come to depend on a parameter that it did not before.

        Parameters that touch no column in common then share one pass (Curtis, Powell and
        Reid), so a sum of any number of peaks takes as many passes as one peak has parameters.
        """
        if not self._colours:
            self.derivatives(alpha[:1], x[:1] if self._per_curve_x else x)
        colours = self._colours
        seeds = incidence_matrix(torch.tensor(colours), max(colours) + 1, alpha).T
        values, tangents = self._push(alpha, x, seeds)
        columns = [tangents[:, colours[l], :, j] for j, l in self.seen]
        return _derivatives(values, columns, self.seen)

    def _push(self, alpha: Tensor, x: Tensor, seeds: Tensor) -> tuple[Tensor, ...]:
        """The values, and their derivatives `(B, len(seeds), m, n)` along each seed."""
        values, tangents = self._differentiate(alpha, x, seeds)
        suspect = not (self.takes_limits or tangents.sum().isfinite())
        if suspect and (values.isfinite().all(-1)[:, None] & ~tangents.isfinite().all(-1)).any():
            self.takes_limits = True
            return self._differentiate(alpha, x, seeds)
        return values, tangents

    def _differentiate(self, alpha: Tensor, x: Tensor, seeds: Tensor) -> tuple[Tensor, ...]:
        def parts(alpha: Tensor) -> Tensor:
            with _QuietNumbers():
                value = self.values(alpha, x)
            if value.is_complex():
                return torch.view_as_real(value.resolve_conj())
            return value if value.is_floating_point() else value.to(alpha.dtype)

        arguments = parts, alpha, seeds[:, None].expand(-1, *alpha.shape)
        for method in _METHODS[_METHODS.index(self.method) if self.method else 0 :]:
            try:
                with uncompiled():  # a compiled backward pass cannot be differentiated
                    values, tangents = (
                        by_entries(*arguments)
                        if method == "entries"
                        else pushforward(*arguments, method == "transforms", method != self.method)
                    )
            except RuntimeError as error:
                failure = error
                continue
            self.method = method
            if values.ndim > 3:
                values, tangents = (torch.complex(*X.unbind(-1)) for X in (values, tangents))
            return values, tangents.transpose(0, 1)
        raise TypeError(
            f"fit: `{self._name}` must be written in differentiable torch operations; "
            f"differentiating it raised: {failure}"
        ) from failure


def _colour(pairs: list[tuple[int, int]], k: int) -> list[int]:
    """A colour for each parameter, such that no two of one colour touch the same column."""
    touched: list[set[int]] = [set() for _ in range(k)]
    for j, l in pairs:
        touched[l].add(j)
    taken: list[set[int]] = []
    colours = []
    for columns in touched:
        colour = next((c for c, used in enumerate(taken) if not used & columns), len(taken))
        if colour == len(taken):
            taken.append(set())
        taken[colour] |= columns
        colours.append(colour)
    return colours


def present_columns(
    values: Tensor, blocks: Iterable[tuple[int, Tensor]]
) -> tuple[Tensor, Tensor, Tensor, list[tuple[int, int]]]:
    """The values, D, its incidence, and that as a list.

    Each block has a first parameter, and the derivatives `(B, some, m, n)` from that one on.
    """
    columns, pairs = [], []
    for first, tangents in blocks:
        for l, j in (tangents != 0).any(0).any(-2).nonzero().tolist():
            pairs.append((j, first + l))
            columns.append(tangents[:, l, :, j].clone())  # a view would hold all of them
    return *_derivatives(values, columns, pairs), pairs


def _derivatives(
    values: Tensor, columns: list[Tensor], pairs: list[tuple[int, int]]
) -> tuple[Tensor, Tensor, Tensor]:
    D = torch.stack(columns, -2).mT if columns else values[..., :0]
    return values, D, torch.tensor(pairs, dtype=torch.int64, device="cpu").view(-1, 2)

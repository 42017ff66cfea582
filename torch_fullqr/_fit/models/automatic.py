"""A user's function of one curve, evaluated and differentiated for many."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..linear.system import PIECE_ENTRIES, incidence_matrix
from .limits import Limits

Columns = Callable[[Tensor, Tensor], Tensor]


class Automatic:
    """Batches `function(alpha, x) -> (m, n)` over the rows of alpha, and of x if `per_curve_x`.

    It uses `vmap` and forward-mode derivatives until the function refuses them, and then a loop
    and reverse mode. It takes `Limits` from the first derivative on that needs them.
    """

    def __init__(self, name: str, function: Columns, per_curve_x: bool, entries: int) -> None:
        self._name, self.values_of_one, self._per_curve_x = name, function, per_curve_x
        self.takes_limits = False
        self._entries = max(entries, 1)  # of one value
        self._vectorized = self._forward_mode = True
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
        return self._map(lambda a, x: (self._function(a, x),), alpha, x)[0]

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

        Parameters that touch no column in common then share one forward pass (Curtis, Powell and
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
        def forward(a: Tensor, x: Tensor) -> tuple[Tensor, ...]:
            def along(seed: Tensor) -> Any:
                return torch.func.jvp(lambda a: self._function(a, x), (a,), (seed,))

            if self._vectorized:
                values, tangents = torch.vmap(along)(seeds)
                return values[0], tangents
            values, tangents = zip(*map(along, seeds), strict=True)
            return values[0], torch.stack(tangents)

        def reverse(a: Tensor, x: Tensor) -> tuple[Tensor, ...]:
            def parts(a: Tensor) -> Tensor:
                value = self._function(a, x)
                return torch.view_as_real(value.resolve_conj()) if value.is_complex() else value

            value = self._function(a, x)
            jacobian = torch.autograd.functional.jacobian(parts, a.clone())
            tangents = (jacobian.to(seeds.dtype) @ seeds.T).movedim(-1, 0).contiguous()
            return value, torch.view_as_complex(tangents) if value.is_complex() else tangents

        if self._forward_mode:
            try:
                return self._map(forward, alpha, x)
            except RuntimeError:
                self._forward_mode = False
        try:
            return self._map(reverse, alpha, x)
        except RuntimeError as error:
            raise TypeError(
                f"fit: `{self._name}` must be written in differentiable torch operations; "
                f"differentiating it raised: {error}"
            ) from error

    def _map(
        self, f: Callable[[Tensor, Tensor], tuple[Tensor, ...]], alpha: Tensor, x: Tensor
    ) -> tuple[Tensor, ...]:
        if self._vectorized:
            try:
                if len(alpha) == 1:
                    return tuple(t[None] for t in f(alpha[0], x[0] if self._per_curve_x else x))
                return torch.vmap(f, (0, 0 if self._per_curve_x else None))(alpha, x)
            except RuntimeError:
                self._vectorized = False
        results = [f(a, x[i] if self._per_curve_x else x) for i, a in enumerate(alpha)]
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True))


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

"""A function whose derivatives torch cannot see, differentiated by central differences."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends.fit_signatures import COLUMN, PARAMETER
from ..linear.system import norm
from .automatic import Automatic, Columns, present_columns

_ROUNDS = 4
# A step is changed if its effect misses the aim by more than this factor.
_LATITUDE = 30


class Taylor(NamedTuple):
    """The second-order expansion of a function about one alpha for each curve."""

    centre: Tensor  # (B, k)
    value: Tensor  # (B, m, n)
    slopes: Tensor  # (B, m, n, k)
    curvatures: Tensor  # (B, m, n, k, k)

    def values(self, alpha: Tensor, x: Tensor) -> Tensor:
        """At the curves' own x, which is not looked at."""
        change = (alpha - self.centre)[:, None, None]
        slopes = self.slopes + (self.curvatures * change.unsqueeze(-2)).sum(-1) / 2
        return self.value + (slopes * change).sum(-1)


class Differences:
    """`function(alpha, x) -> (m, n)` for the rows of alpha, and of x if `per_curve_x`.

    Its derivatives do not call it outside the `envelope`, which is `(k, 2)`.
    """

    def __init__(self, function: Columns, per_curve_x: bool, envelope: Tensor | None) -> None:
        self._function, self._per_curve_x, self._envelope = function, per_curve_x, envelope

    def values(self, alpha: Tensor, x: Tensor) -> Tensor:
        """The matrices `(B, m, n)` for `alpha` `(B, k)`."""
        rows = enumerate(alpha.detach())
        return torch.stack([self._function(a, x[i] if self._per_curve_x else x) for i, a in rows])

    def derivatives(self, alpha: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Automatic.derivatives`."""
        values = self.values(alpha, x)
        slopes = (slope for slope, _ in self._slopes(alpha, x, values, self._envelope))
        return present_columns(values, ((l, slope[:, None]) for l, slope in enumerate(slopes)))[:3]

    def contradicts(self, automatic: Automatic, alpha: Tensor, x: Tensor) -> bool:
        """Whether automatic differentiation misses a part of the derivative, or fails."""
        try:
            values, D, incidence = automatic.derivatives(alpha, x)
        except TypeError:
            return True
        for l, (slope, step) in enumerate(self._slopes(alpha, x, values, self._envelope)):
            own = incidence[:, PARAMETER] == l
            missed = slope.index_add(
                -1, incidence[own, COLUMN].to(D.device), -D[..., own].to(slope)
            )
            rounding = 100 * torch.finfo(alpha.dtype).eps * _size(values) / step[:, None]
            wrong = _size(missed) > 0.02 * _size(slope) + rounding
            if (wrong.any(-1) & (_size(slope).sum(-1) > 0)).any():
                return True
        return False

    def expansion(self, alpha: Tensor, x: Tensor) -> Taylor:
        """About these rows of alpha. It keeps the derivatives by anything else that torch sees."""
        alpha, values = alpha.detach(), self.values(alpha, x)
        steps = torch.stack([step for _, step in self._slopes(alpha, x, values.detach(), None)], -1)

        def slopes(centre: Tensor, steps: Tensor) -> Tensor:
            middle = self.values(centre, x)
            found = [
                self._difference(centre, x, middle, l, h, None)[0] for l, h in enumerate(steps.T)
            ]
            return torch.stack(found, -1)

        # Rounding counts twice in a second difference, so its steps are longer.
        longer, curvatures = steps * torch.finfo(alpha.dtype).eps ** (-1 / 12), []
        for shift in longer.diag_embed().unbind(-1):
            change = slopes(alpha + shift, longer) - slopes(alpha - shift, longer)
            curvatures.append(change / (2 * shift.sum(-1)[:, None, None, None]))
        return Taylor(
            alpha, values, slopes(alpha, steps), torch.stack(curvatures, -1).nan_to_num(0)
        )

    def _slopes(
        self, alpha: Tensor, x: Tensor, values: Tensor, envelope: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """The derivative by each parameter, and its steps.

        A parameter's size says little about its scale, as with the centre of a narrow peak, so each
        step is adjusted until it changes some column by about `eps^(1/3)` of its norm.
        """
        eps = torch.finfo(alpha.dtype).eps
        aim = eps ** (1 / 3)
        for l, size in enumerate(alpha.abs().T):
            least, most = 64 * eps * size, 0.01 * size.clamp(min=1)
            step = aim * torch.where(size > 0, size, 1)
            slope, effect = self._difference(alpha, x, values, l, step, envelope)
            for _ in range(_ROUNDS):
                better = (step * aim / effect.clamp(min=aim * aim)).clamp(least, most)
                (off,) = ((better / step).log().abs() > torch.tensor(_LATITUDE).log()).nonzero().T
                if not len(off):
                    break
                step[off], own = better[off], x[off] if self._per_curve_x else x
                slope[off], effect[off] = self._difference(
                    alpha[off], own, values[off], l, step[off], envelope
                )
            yield slope, step

    def _difference(
        self,
        alpha: Tensor,
        x: Tensor,
        values: Tensor,
        l: int,
        step: Tensor,
        envelope: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """The quotient, and how much the step changes a column. It is one-sided at a boundary."""
        sides = []
        for sign in (1, -1):
            moved = alpha.clone()
            moved[:, l] += sign * step
            if envelope is not None:
                moved[:, l].clamp_(*envelope[l])
            found = self.values(moved, x)
            lost = (values.isfinite() & ~found.isfinite()).flatten(1).any(-1)
            sides.append(
                (found.where(~lost[:, None, None], values), moved[:, l].where(~lost, alpha[:, l]))
            )
        (above, high), (below, low) = sides
        width = (high - low)[:, None, None]
        scale = _size(above).maximum(_size(below)).maximum(_size(values))
        effect = _size(above - below) / scale + (
            _size(above - 2 * values + below) / scale
        ).sqrt() * ((high > alpha[:, l]) & (low < alpha[:, l])).unsqueeze(-1)
        largest = torch.nn.functional.pad(effect.nan_to_num(0), (0, 1)).amax(-1)
        return (above - below) / width.where(width > 0, 1), largest.to(alpha)


def _size(A: Tensor) -> Tensor:
    """Of the columns, without the rows that are not finite."""
    return norm(A.detach().abs().nan_to_num(0, 0), -2)

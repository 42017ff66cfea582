"""The model as the user gave it, and as functions of the x that a fit works with."""

from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor

from .builtin import Basis, expand
from .user import Function, Names, UserFunction


class Definition:
    """`basis` and `offset` for k parameters.

    Far from zero, the columns of some built-in parts underflow or become parallel. The parts marked
    `local` are measured from an origin among the data instead, which spans the same space. The
    functions then take `located(x, origin)`, and `relocated` gives the user's coefficients.
    """

    def __init__(
        self,
        basis: Function,
        offset: Function | None,
        k: int,
        names: Names | None = None,
        local: Sequence[bool] = (),
    ) -> None:
        self.basis, self.offset, self.names, self.local = basis, offset, names, tuple(local)
        self.expansion = expand(basis, k) if isinstance(basis, Basis) else None
        self._basis = None if self.expansion else UserFunction("basis", basis, (2,), names)
        self._offset = None if offset is None else UserFunction("offset", offset, (1,), names)

    @property
    def functions(self) -> list[UserFunction]:
        """The user's."""
        parts = [placed.function for placed in self.expansion.parts] if self.expansion else []
        return [f for f in (self._basis, self._offset, *parts) if f]

    def as_it_was(self) -> "Definition":
        """A copy whose functions have their variables as they were when this was made."""
        earlier = copy(self)
        earlier._basis, earlier._offset = (f and f.as_it_was() for f in (self._basis, self._offset))
        if self.expansion:
            earlier.expansion = copy(self.expansion)
            earlier.expansion.parts = [
                placed._replace(function=placed.function and placed.function.as_it_was())
                for placed in self.expansion.parts
            ]
        return earlier

    def columns(self, alpha: Tensor, x: Tensor) -> Tensor:
        """`(m, n)`."""
        if self._basis:
            return self._basis(alpha, x)
        assert self.expansion
        if self.local:
            return self.expansion.columns(alpha, x[:, 0], x[:, 1], self.local)
        return self.expansion.columns(alpha, x)

    def term(self, alpha: Tensor, x: Tensor) -> Tensor:
        """The offset, `(m,)`."""
        assert self._offset
        return self._offset(alpha, x[:, 0] if self.local else x)

    def relocated(self, alpha: Tensor, c: Tensor, origin: Tensor) -> Tensor:
        """For alpha `(..., F, k)`, c `(..., F, s, n)` and an origin `(F, s, 1)` or `(1,)`.

        Complex coefficients come as their real parts and then their imaginary ones.
        """
        assert self.expansion
        spans, blocks = list(self.expansion.spans()), []
        for part in c.split(spans[-1][1].stop, -1):
            for (placed, span), local in zip(spans, self.local, strict=True):
                block, relocate = part[..., span], placed.family.relocate
                if local and relocate:
                    block = relocate(origin, block, *placed.parameters(alpha))
                blocks.append(block)
        return torch.cat(blocks, -1)


def located(x: Tensor, origin: Tensor | None) -> Tensor:
    """x, with its distance from the origin beside it if there is one."""
    return x if origin is None else torch.stack(torch.broadcast_tensors(x, x - origin), -1)

"""Bases that are sums of parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arrays import as_tensor, beside
from . import families
from .families import CUSTOM, FAMILIES, POWER, Family
from .user import Function, Names, UserFunction, entries


class Part(NamedTuple):
    """Some members of one family. Pickles hold these fields, so new ones need a default."""

    family: int  # its position in FAMILIES
    members: int | None  # None: as many as the parameters left over allow
    text: str
    function: Function | None = None  # of a custom part
    names: tuple[str, ...] = ()  # likewise
    responses: tuple[Tensor, ...] = ()  # with which the columns are convolved


@dataclass(frozen=True, eq=False)
class Basis:
    """A built-in basis. Call it as `basis(alpha, x)`, and join two with `+`.

    In a sum, the parameters and the columns of the left part come first.
    """

    _parts: tuple[Part, ...]

    def __add__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        joined = Basis(self._parts + other._parts)
        if sum(part.members is None for part in joined._parts) > 1:
            raise ValueError(
                f"bases: only one part of a sum can take its size from `alpha`; got {joined}. "
                "Give the others a `count`."
            )
        if len(_predictors(joined)) > 1:
            raise ValueError(f"bases: the parts of a sum must take the same x; got {joined}.")
        return joined

    def __call__(self, alpha: Any, x: Any) -> Tensor:
        """The matrix `(..., m, n)` for `alpha` `(..., k)` and `x` `(..., m)` or `(..., m, 2)`.

        Arrays and lists serve as well as tensors, and `alpha` may be a dict of one curve's values.
        """
        if isinstance(alpha, dict):
            values = {name: as_tensor("alpha", value) for name, value in alpha.items()}
            alpha = flattened(values, self)[0]
        if not (isinstance(alpha, Tensor) and isinstance(x, Tensor)):
            given = [value for value in (alpha, x) if isinstance(value, Tensor)]
            pair = (torch.atleast_1d(as_tensor(*named)) for named in (("alpha", alpha), ("x", x)))
            alpha, x = (beside(X, given[0]) if given else X for X in pair)
        if not (alpha.is_floating_point() or alpha.is_complex()):
            alpha = alpha.to(x.dtype if x.is_floating_point() else torch.get_default_dtype())
        return expand(self, int(alpha.shape[-1])).columns(alpha, x)

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (*part[:3], id(part.function), *map(id, part.responses)) for part in self._parts
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self._key() == other._key()

    def __hash__(self) -> int:
        # Dynamo 2.6 hashes an instance before it has its parts.
        return hash(self._key()) if hasattr(self, "_parts") else 0

    def __repr__(self) -> str:
        return " + ".join(part.text for part in self._parts)


def _predictors(basis: Basis) -> set[int]:
    """How many its parts need."""
    found = (FAMILIES[part.family] for part in basis._parts)
    return {family.predictors for family in found if family not in (POWER, CUSTOM)}


def is_self_contained(basis: object) -> bool:
    """Whether this is a built-in basis with no function or tensor of the user's."""
    return isinstance(basis, Basis) and not any(p.function or p.responses for p in basis._parts)


class Placed(NamedTuple):
    """A part, with its place in alpha."""

    part: Part
    family: Family
    members: int
    first: int
    names: tuple[str, ...]  # of each of its parameters
    function: UserFunction | None

    def parameters(self, alpha: Tensor) -> list[Tensor]:
        """The common ones `(..., 1, 1)`, and then those of the members `(..., 1, members)`."""
        own = alpha[..., None, self.first : self.first + len(self.names)]
        common, step = len(self.family.common), len(self.family.parameters)
        values = [own[..., l : l + 1] for l in range(common)]
        return values + [own[..., common + l :: step] for l in range(step)]


class Expansion:
    """A basis for a known number of parameters.

    A self-contained one is cached, so it holds no tensor: that would be of the kind that the first
    caller's mode or transform makes, perhaps one without memory.
    """

    def __init__(self, basis: Basis, k: int) -> None:
        (self.predictors,) = _predictors(basis) or {0}  # 0 if any number will do
        self.has_functions = any(part.function for part in basis._parts)
        self.parts: list[Placed] = []
        self.names: list[str] = []
        left = _free_members(basis, k)
        for part in basis._parts:
            family, members = FAMILIES[part.family], left if part.members is None else part.members
            names = part.names + family.common + family.parameters * members
            function = part.function and UserFunction("custom", part.function, (1, 2))
            self.parts.append(Placed(part, family, members, len(self.names), names, function))
            self.names += names
        self._widths: dict[int, int] = {}  # of a basis with custom parts, once it has run

    def columns(
        self, alpha: Tensor, x: Tensor, shifted: Tensor | None = None, local: Sequence[bool] = ()
    ) -> Tensor:
        """Phi. The parts marked `local` take the `shifted` x."""
        several = self.predictors > 1 or (self.has_functions and x.ndim == 2)
        predictors = x.split(1, -1) if several else (x.unsqueeze(-1),)
        if len(predictors) != (self.predictors or len(predictors)):
            shape = "(m, 2)" if self.predictors > 1 else "(m,)"
            raise ValueError(
                f"bases: this basis takes an `x` of shape {shape}; got {tuple(x.shape)}."
            )
        blocks = []
        for i, placed in enumerate(self.parts):
            own = (shifted.unsqueeze(-1),) if shifted is not None and local[i] else predictors
            if placed.function:
                block = _custom(
                    placed.function, alpha.narrow(-1, placed.first, len(placed.names)), x
                )
            elif placed.family is POWER:
                block = families.monomials(placed.members - 1, *own)
            else:
                block = placed.family.columns(*own, *placed.parameters(alpha))
            for response in placed.part.responses:
                block = families.convolve(block, response)
            if self.has_functions:
                self._widths[i] = block.shape[-1]
            blocks.append(block)
        rows = _rows(alpha, blocks)
        return torch.cat([block.expand(*rows, -1) for block in blocks], -1)

    def spans(self) -> Iterator[tuple[Placed, slice]]:
        """Each part with its columns. With a custom part, they are known once it has run."""
        first = 0
        for i, placed in enumerate(self.parts):
            width = self._widths.get(i, placed.members * placed.family.width)
            if placed.family is POWER and self.predictors > 1:
                width = comb(placed.members - 1 + self.predictors, self.predictors)
            yield placed, slice(first, first + width)
            first += width


def _rows(alpha: Tensor, blocks: Sequence[Tensor]) -> Sequence[int]:
    """The shape of the result without its last axis."""
    if alpha.ndim == 1 and all(block.ndim == 2 for block in blocks):
        return (-1,)
    return torch.broadcast_shapes((*alpha.shape[:-1], 1), *(block.shape[:-1] for block in blocks))


def _custom(function: UserFunction, alpha: Tensor, x: Tensor) -> Tensor:
    if alpha.ndim > 1:
        return torch.stack([_custom(function, row, x) for row in alpha])
    value = function(alpha, x)
    return value.unsqueeze(-1) if value.ndim == 1 else value


def _counts(basis: Basis) -> tuple[int, int]:
    """The parameters that a basis is sure to have, and those of each member that it may add."""
    known = step = 0
    for part in basis._parts:
        family = FAMILIES[part.family]
        known += len(part.names) + len(family.common) + len(family.parameters) * (part.members or 0)
        step += len(family.parameters) * (part.members is None)
    return known, step


def _free_members(basis: Basis, k: int) -> int:
    known, step = _counts(basis)
    if k < known + step or (k - known) % (step or k + 1):
        wanted = f"{known + step}, {known + 2 * step}, ..." if step else known
        raise ValueError(f"bases: {basis} takes {wanted} parameters in `alpha`; got {k}.")
    return (k - known) // (step or 1)


def parameter_count(basis: Basis) -> int | None:
    """The length of alpha, if every part has a `count`."""
    known, step = _counts(basis)
    return None if step else known


_expand_once = lru_cache(maxsize=256)(Expansion)


def expand(basis: Basis, k: int) -> Expansion:
    """The parts of `basis` for k parameters."""
    cached = is_self_contained(basis) and not torch.compiler.is_compiling()
    return _expand_once(basis, k) if cached else Expansion(basis, k)


def flattened(values: dict[str, Tensor], basis: object) -> tuple[Tensor, Names]:
    """alpha from a dict, in its order unless it goes by the names of a built-in basis."""
    names: Names = tuple((name, len(v) if v.ndim else None) for name, v in values.items())
    alpha = torch.cat([v.reshape(-1) for v in values.values()]) if values else torch.empty(0)
    own = expand(basis, len(alpha)).names if isinstance(basis, Basis) else []
    given = entries(names)
    misplaced = [name for name in given if name in own and any(own[l] != name for l in given[name])]
    if not misplaced:
        return alpha, names
    if any(len(given.get(name, ())) != own.count(name) for name in own):
        raise ValueError(
            f"bases: {basis} has the parameters {own}, so a dict with {misplaced[0]!r} must have "
            f"just those names, each with a value for every term; got {list(given)}."
        )
    names = tuple((name, 1 if values[name].ndim else None) for name in own)
    return alpha[[given[name].pop(0) for name in own]], names

"""Bases that are sums of built-in terms, with analytic derivatives."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .families import FAMILIES, POWER


class Part(NamedTuple):
    """Some members of one family."""

    family: int  # its position in FAMILIES
    members: int | None  # None: as many as the parameters left over allow
    text: str


class Term(NamedTuple):
    """One member of a family, and where its entries start in alpha, Phi and D."""

    family: int
    degree: int
    parameter: int
    column: int
    derivative: int


@dataclass(frozen=True)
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
        return joined

    def __call__(self, alpha: Tensor, x: Tensor) -> Tensor:
        """The matrix `(..., m, n)` for `alpha` `(..., k)` and `x` `(..., m)`."""
        return expand(self, int(alpha.shape[-1])).values(alpha, x)

    def __repr__(self) -> str:
        return " + ".join(part.text for part in self._parts)


class Expansion:
    """A built-in basis for a known number of parameters.

    It is cached, so it holds no tensor: that would be of the kind that the first caller's mode or
    transform makes, perhaps one without memory.
    """

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms
        self.columns = sum(FAMILIES[term.family].columns for term in terms)
        self._pairs = [
            (term.column + j, term.parameter + l)
            for term in terms
            for l in range(len(FAMILIES[term.family].parameters))
            for j in range(FAMILIES[term.family].columns)
        ]

    @property
    def table(self) -> Tensor:
        """The terms, for the compiled kernels."""
        return torch.tensor(self.terms, dtype=torch.int64, device="cpu")

    @property
    def incidence(self) -> Tensor:
        """The column and the parameter of each derivative."""
        return torch.tensor(self._pairs, dtype=torch.int64, device="cpu").view(-1, 2)

    def values(self, alpha: Tensor, x: Tensor) -> Tensor:
        """Phi, for leading dimensions of `alpha` and `x` that broadcast."""
        return self._evaluate(alpha, x, differentiate=False)

    def derivatives(self, alpha: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Phi, the derivatives D of its columns, and their incidence."""
        both = self._evaluate(alpha, x, differentiate=True)
        return both[..., : self.columns], both[..., self.columns :], self.incidence

    def _evaluate(self, alpha: Tensor, x: Tensor, differentiate: bool) -> Tensor:
        values: list[Tensor] = []
        derivatives: list[Tensor] = []
        for term in self.terms:
            family = FAMILIES[term.family]
            own = [alpha[..., term.parameter + l, None] for l in range(len(family.parameters))]
            columns = family.values(x**term.degree if family is POWER else x, *own)
            values += columns
            if differentiate:
                derivatives += family.derivatives(x, *own, *columns)
        shape = torch.broadcast_shapes((*alpha.shape[:-1], 1), x.shape)
        return torch.stack([column.expand(shape) for column in values + derivatives], -2).mT


@lru_cache(maxsize=256)
def expand(basis: Basis, k: int) -> Expansion:
    """The terms of `basis` for k parameters."""
    sizes = [(len(FAMILIES[part.family].parameters), part.members) for part in basis._parts]
    known = sum(size * members for size, members in sizes if members is not None)
    step = sum(size for size, members in sizes if members is None)
    if k < known + step or (k - known) % (step or k + 1):
        wanted = f"{known + step}, {known + 2 * step}, ..." if step else known
        raise ValueError(f"bases: {basis} takes {wanted} parameters in `alpha`; got {k}.")
    terms = []
    parameter = column = derivative = 0
    for part in basis._parts:
        family = FAMILIES[part.family]
        for member in range((k - known) // step if part.members is None else part.members):
            terms.append(Term(part.family, member, parameter, column, derivative))
            parameter += len(family.parameters)
            column += family.columns
            derivative += len(family.parameters) * family.columns
    return Expansion(terms)


def parameter_names(basis: Basis, k: int) -> list[str]:
    """What each entry of alpha is: "rate", "centre" and so on."""
    return [name for term in expand(basis, k).terms for name in FAMILIES[term.family].parameters]

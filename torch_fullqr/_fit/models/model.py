"""The basis and the offset, as real matrices for many curves at once."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..._base.arguments import cast
from .automatic import Automatic, Function
from .builtin import Basis, Expansion, expand

# "seen" is quicker than "all", but right only until `Model.dependences` grows.
Derivatives = Literal["none", "seen", "all"]


class Evaluation(NamedTuple):
    """The model at given parameters. `System` explains D and its incidence."""

    Phi: Tensor  # (B, 1 or s, m, n)
    D: Tensor  # (B, 1 or s, m, p)
    incidence: Tensor
    offset: Tensor | None  # (B, 1 or s, m)


class Model:
    """`basis @ coefficients + offset`, checked on one curve's `alpha` and `x`."""

    def __init__(
        self,
        basis: Function,
        offset: Function | None,
        alpha: Tensor,
        x: Tensor,
        per_curve_x: bool,
        is_complex: bool,
    ) -> None:
        self.basis, self.offset, self.per_curve_x = basis, offset, per_curve_x
        self._parts: list[Expansion | Automatic] = []
        samples = []
        if isinstance(basis, Basis):
            if x.ndim != 1 or x.is_complex():
                raise ValueError(
                    f"fit: a built-in `basis` takes one real `x` per point; got {x.dtype} of shape "
                    f"{tuple(x.shape)} for a curve. If each curve has its own, pass "
                    "per_curve_x=True."
                )
            expansion = expand(basis, len(alpha))
            self._parts.append(expansion)
            points, columns = len(x), expansion.columns
        else:
            samples.append(_sample("basis", basis, alpha, x, "a matrix (m, n)", 2))
            points, columns = samples[0].shape
            self._parts.append(Automatic("basis", basis, per_curve_x, points * columns))
        if offset is not None:
            samples.append(_sample("offset", offset, alpha, x, "a vector (m,)", 1))
            if len(samples[-1]) != points:
                raise ValueError(
                    f"fit: `offset` must return one value for each of the {points} rows of "
                    f"`basis`; got {len(samples[-1])}."
                )
            column = Automatic("offset", lambda a, x: offset(a, x)[:, None], per_curve_x, points)
            self._parts.append(column)
        self.is_complex = is_complex or any(sample.is_complex() for sample in samples)
        self.requires_grad = any(sample.requires_grad for sample in samples)
        self.points = points  # as the user counts them
        self.m, self.n = (2 * points, 2 * columns) if self.is_complex else (points, columns)

    @property
    def expansion(self) -> Expansion | None:
        """The built-in basis, if it is the whole model and real."""
        first, *rest = self._parts
        return first if isinstance(first, Expansion) and not rest and not self.is_complex else None

    @property
    def dependences(self) -> int:
        """How many derivatives of a column by a parameter have been found by trial."""
        return sum(len(part.seen) for part in self._parts if isinstance(part, Automatic))

    def evaluate(self, alpha: Tensor, x: Tensor, derivatives: Derivatives) -> Evaluation:
        """The model for `alpha` `(B, k)` and the common x, or an x `(B, s, ...)` for each curve."""
        batch = (len(alpha), x.shape[1] if self.per_curve_x else 1)
        if self.per_curve_x:
            alpha, x = alpha.repeat_interleave(batch[1], 0), x.flatten(0, 1)
        dtype = alpha.dtype.to_complex() if self.is_complex else alpha.dtype
        found = []
        for part in self._parts:
            if derivatives == "none" or alpha.numel() == 0:
                values = part.values(alpha, x) if len(alpha) else self._nothing(part, alpha)
                D, incidence = values[..., :0], torch.empty(0, 2, dtype=torch.int64, device="cpu")
            elif derivatives == "seen" and isinstance(part, Automatic):
                values, D, incidence = part.seen_derivatives(alpha, x)
            else:
                values, D, incidence = part.derivatives(alpha, x)
            values, D = (cast(A, dtype).unflatten(0, batch) for A in (values, D))
            found.append((values, D, incidence))
        Phi, D, incidence = found[0]
        if self.is_complex:
            incidence = torch.cat([incidence, _shift(incidence, Phi.shape[-1])])
            Phi, D = (split_parts(torch.cat([A, 1j * A], -1), -2) for A in (Phi, D))
        if self.offset is None:
            return Evaluation(Phi, D, incidence, None)
        offset, more, pairs = found[1]
        if self.is_complex:
            offset, more = split_parts(offset, -2), split_parts(more, -2)
        incidence = torch.cat([incidence, _shift(pairs, self.n)])
        return Evaluation(Phi, torch.cat([D, more], -1), incidence, offset.squeeze(-1))

    def _nothing(self, part: object, like: Tensor) -> Tensor:
        columns = self.n // (1 + self.is_complex) if part is self._parts[0] else 1
        return like.new_empty(0, self.points, columns)


def split_parts(Z: Tensor, dim: int = -1) -> Tensor:
    """The real parts, followed along `dim` by the imaginary ones."""
    return torch.cat([Z.real, Z.imag if Z.is_complex() else torch.zeros_like(Z)], dim)


def join_parts(X: Tensor) -> Tensor:
    """The inverse of `split_parts` on the last axis."""
    half = X.shape[-1] // 2
    return torch.complex(X[..., :half], X[..., half:])


def _shift(incidence: Tensor, columns: int) -> Tensor:
    return incidence + incidence.new_tensor([columns, 0])


def _sample(name: str, f: Function, alpha: Tensor, x: Tensor, wanted: str, ndim: int) -> Tensor:
    if not callable(f):
        raise TypeError(f"fit: `{name}` must be a function of (alpha, x); got {type(f).__name__}.")
    value = f(alpha, x)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"fit: `{name}` must return a torch.Tensor; got {type(value).__name__}. Write it in "
            "torch operations, and join columns with torch.stack(columns, -1)."
        )
    if value.ndim != ndim:
        raise ValueError(
            f"fit: `{name}` must return {wanted} for one curve; got shape {tuple(value.shape)} "
            f"from alpha {tuple(alpha.shape)} and x {tuple(x.shape)}."
        )
    return value

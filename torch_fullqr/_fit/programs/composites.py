"""torch functions that are recorded as a few others, by the names under which they are seen.

Each takes torch's arguments. One that it lacks raises a TypeError.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._base.tuning import LARGEST_IMAGE, LONGEST_TRANSFORM
from .graph import Unrecordable


def _mean(x: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    total = x.sum(*arguments, **keywords)
    return total * (total.numel() / x.numel())


def _squares(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def _norm(x: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, **others: Any) -> Tensor:
    p = others.pop("ord", p)
    if p not in (1, 2, None, "fro") or any(value is not None for value in others.values()):
        raise TypeError("with this order")
    return x.abs().sum(dim, keepdim) if p == 1 else _squares(x).sum(dim, keepdim).sqrt()


def _linalg_norm(x: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False) -> Tensor:
    if ord is not None and x.ndim > 1 and not isinstance(dim, int):
        raise TypeError("of a matrix")
    return _norm(x, ord, dim, keepdim)


def _shifted_exponentials(x: Tensor, dim: Any) -> tuple[Tensor, Tensor]:
    largest = x.amax(dim, True)
    return (x - largest).exp(), largest


def _logsumexp(x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    terms, largest = _shifted_exponentials(x, dim)
    value = terms.sum(dim, True).log() + largest
    return value if keepdim else value.squeeze(dim)


def _softmax(x: Tensor, dim: int, **_: Any) -> Tensor:
    terms, _largest = _shifted_exponentials(x, dim)
    return terms / terms.sum(dim, True)


def _extreme(of_two: Callable[..., Tensor], of_all: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def function(x: Tensor, other: Tensor | None = None) -> Tensor:
        if not isinstance(other, Tensor | None):
            raise TypeError("along an axis")
        return of_all(x) if other is None else of_two(x, other)

    return function


def _diff(x: Tensor, *, dim: int = -1) -> Tensor:
    return x.narrow(dim, 1, x.shape[dim] - 1) - x.narrow(dim, 0, x.shape[dim] - 1)


def _trapezoid(y: Tensor, x: Tensor | None = None, *, dx: float = 1, dim: int = -1) -> Tensor:
    widths = dx if x is None else _diff(x if x.ndim == 1 else x.movedim(dim, -1))
    y = y.movedim(dim, -1)
    return ((y[..., 1:] + y[..., :-1]) * widths).sum(-1) / 2


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    product = x @ weight.t()
    return product if bias is None else product + bias


def _identity(like: Tensor, size: int, limit: int) -> Tensor:
    if size > limit:
        raise Unrecordable(f"transforms more than {limit} points at once")
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _fourier(transform: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def function(x: Tensor, n: int | None = None, dim: int = -1, norm: str | None = None) -> Tensor:
        x = x.movedim(dim, -1)
        I = _identity(x, x.shape[-1], LONGEST_TRANSFORM)
        # Some are linear over the real numbers only.
        parts = [(x.real, I), (x.imag, 1j * I)] if x.is_complex() else [(x, I)]
        matrices = [(part, transform(unit, n, -1, norm)) for part, unit in parts]
        products = [part.to(matrix.dtype) @ matrix for part, matrix in matrices]
        return sum(products[1:], products[0]).movedim(-1, dim)

    return function


def _conv2d(x: Tensor, weight: Tensor, bias: None = None, *others: Any, **keywords: Any) -> Tensor:
    if bias is not None:
        raise TypeError("with a bias")
    image = x.shape[-3:]
    units = _identity(x, image.numel(), LARGEST_IMAGE).unflatten(1, image)
    responses = torch.conv2d(units, weight, None, *others, **keywords)
    return (x.flatten(-3) @ responses.flatten(1)).unflatten(-1, responses.shape[1:])


COMPOSITES: dict[str, Callable[..., Tensor]] = {
    "mean": _mean,
    **dict.fromkeys(["norm", "vector_norm"], _norm),
    "linalg_norm": _linalg_norm,
    "logsumexp": _logsumexp,
    "softmax": _softmax,
    "max": _extreme(torch.maximum, torch.amax),
    "min": _extreme(torch.minimum, torch.amin),
    "amin": lambda x, *arguments, **keywords: -(-x).amax(*arguments, **keywords),
    "diff": _diff,
    **dict.fromkeys(["trapezoid", "trapz"], _trapezoid),
    **dict.fromkeys(["outer", "ger"], lambda a, b: a[:, None] * b),
    **dict.fromkeys(["mm", "mv", "bmm", "dot", "__matmul__"], lambda a, b: torch.matmul(a, b)),
    "__rmatmul__": lambda a, b: torch.matmul(b, a),
    "linear": _linear,
    "cdist": lambda a, b, p=2, **_: _norm(a[..., None, :] - b[..., None, :, :], p, -1),
    "conv2d": _conv2d,
    **{
        f"fft_{name}": _fourier(getattr(torch.fft, name))
        for name in ("fft", "ifft", "rfft", "irfft")
    },
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "view_as_complex": lambda x: torch.complex(x[..., 0], x[..., 1]),
    "expand_as": lambda x, other: x.expand(other.shape),
    **dict.fromkeys(["view_as", "reshape_as"], lambda x, other: x.reshape(other.shape)),
    "method_where": lambda x, condition, other: torch.where(condition, x, other),
}

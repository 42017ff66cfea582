"""Runs a program in torch operations, as csrc/fit/program.h does in the kernels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._backends.fit_signatures import BandRow, Instruction, Operation
from .assembly import BAND_ROW, Code
from .special import polynomial

# The number of registers that each takes, and the function.
_ELEMENTWISE: dict[str, tuple[int, Callable[..., Tensor]]] = {
    "copy": (1, lambda x: x),
    "times": (2, lambda a, b: torch.where((a != 0) & (b != 0), a * b, 0)),
    "equal": (2, torch.eq),
    "select": (3, lambda condition, a, b: torch.where(condition != 0, a, b)),
    **{
        name: (count, getattr(torch, name))
        for count, names in (
            (1, "sqrt exp log log1p cos sin lgamma floor round"),
            (2, "add subtract multiply divide maximum minimum less less_equal copysign atan2"),
        )
        for name in names.split()
    },
}


def _band(x: Tensor, constants: Tensor, rows: Tensor) -> Tensor:
    row = BandRow(*rows.view(-1, BAND_ROW, 1).unbind(1))
    along = torch.arange(x.shape[-1], device=x.device) - row.first
    inside = (along >= 0) & (along < row.length)
    matrix = torch.where(inside, constants[(row.start + along) * inside], 0)
    # As in the kernels, an entry outside a row's run does not reach it, even if it is not finite.
    lost = ~x.isfinite()
    return (x.masked_fill(lost, 0) @ matrix.T).masked_fill(
        lost.to(x) @ inside.T.to(x) > 0, torch.nan
    )


def evaluate(code: Code, constants: Tensor, alpha: Tensor, x: Tensor | None) -> Tensor:
    """`[Phi | offset | D]` for alpha `(B, k)` and x `(B or 1, entries)`."""
    registers: dict[int, Tensor] = {}

    def table(start: int, count: int) -> Tensor:
        return torch.tensor(code.words[start : start + count], device=alpha.device).long()

    def run(name: str, length: int, a: int, b: int, c: int, d: int) -> Tensor:
        if name in _ELEMENTWISE:
            count, function = _ELEMENTWISE[name]
            return function(*(registers[r] for r in (a, b, c)[:count])).to(alpha.dtype)
        if name == "constant":
            return constants[None, a : a + length]
        if name == "data":
            assert x is not None
            return x[:, table(c, length) if c else a + b * torch.arange(length, device=x.device)]
        if name == "parameter":
            return alpha[:, a, None]
        if name == "band":
            return _band(registers[a].expand(-1, c), constants, table(b, BAND_ROW * length))
        if name == "largest":
            return registers[a].amax(-1, keepdim=True)
        coefficients: Any = constants[b : b + c] if name == "polynomial" else constants[c : c + d]
        if name == "polynomial":
            return polynomial(registers[a], coefficients)
        value = polynomial(torch.complex(registers[a], registers[b]), coefficients)
        return value.real if name == "polynomial_real" else value.imag

    for words in code.instructions.tolist():
        i = Instruction(*words)
        name = Operation(i.operation).name.lower()
        registers[i.out] = run(name, max(i.length, 1), i.a, i.b, i.c, i.d)
    shape = len(alpha), code.sizes.points
    parts = [registers[r].expand(shape) for r in code.outputs.reshape(-1).tolist()]
    return torch.stack(parts, 1).view(len(alpha), *code.sizes.matrix[::-1]).mT

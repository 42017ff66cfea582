"""Dynamo refuses a Function with a `jvp`, so it records a call to this function instead.

This module imports `torch._dynamo`, which is slow. It loads only while Dynamo is tracing.
"""

from typing import Any

import torch
from torch import Tensor

from . import OPERATORS


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def apply_in_graph(name: str, *arguments: Any) -> tuple[Tensor, ...]:
    """Apply the operator of this name."""
    return OPERATORS[name].route_in_graph(*arguments)

"""Dynamo refuses a Function with a `jvp`, so it records a call to this function instead.

This module imports `torch._dynamo`, which is slow. It loads only while Dynamo is tracing.
"""

from typing import Any

import torch

from .operator import OPERATORS, Tensors


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def apply_in_graph(name: str, *arguments: Any) -> Tensors:
    """Apply the operator of this name."""
    return OPERATORS[name].route(*arguments)

"""Dynamo refuses a Function with a `jvp`, so it records a call to this function instead.

This module imports `torch._dynamo`, which is slow. It loads only while Dynamo is tracing.
"""

from typing import Any

import torch

from .._torch_private import is_plain
from .operator import OPERATORS, Constant, Tensors


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def apply_in_graph(name: str, *arguments: Any) -> Tensors:
    """Apply the operator of this name."""
    operator = OPERATORS[name]
    # A graph enters a dual level without telling Python, so `route` could miss a tangent.
    if is_plain(arguments) and not issubclass(operator, Constant):
        return operator.apply(*arguments)
    return operator.route(*arguments)

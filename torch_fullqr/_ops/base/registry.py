"""The operators by name, which is how a compiled graph refers to them."""

from typing import Any

OPERATORS: dict[str, Any] = {}  # subclasses of Operator

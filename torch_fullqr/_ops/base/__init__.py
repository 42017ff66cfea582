"""What every operator is built on. It alone lets torch's modes decide how one is applied."""

from typing import Any

# The subclasses of Operator by name, which is how a compiled graph refers to them.
OPERATORS: dict[str, Any] = {}

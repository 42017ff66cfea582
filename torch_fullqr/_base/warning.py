"""Warnings that point at the caller's line."""

import sys
import warnings
from types import FrameType

_INSIDE = __name__.split(".")[0] + ".", "torch."


def warn(message: str) -> None:
    """A RuntimeWarning from the first frame outside the package and torch."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)

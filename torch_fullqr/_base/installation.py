"""Functions put into another package's module, and taken out again."""

import threading
from collections.abc import Mapping
from types import ModuleType

_lock = threading.RLock()  # a signal handler may install too
_active: set["Installation"] = set()
_displaced: dict[str, object] = {}


class Installation:
    """Lasts until `undo`. Any number may overlap, if all have the same module and functions."""

    def __init__(self, module: ModuleType, functions: Mapping[str, object]) -> None:
        self._module, self._functions = module, functions
        with _lock:
            # What was assigned over an earlier installation may wrap it, and stays.
            if not _active:
                for name, function in functions.items():
                    _displaced[name] = getattr(module, name)
                    setattr(module, name, function)
            _active.add(self)

    def undo(self) -> None:
        """End this installation. A second call does nothing."""
        with _lock:
            if self not in _active:
                return
            _active.remove(self)
            if not _active:
                for name, function in self._functions.items():
                    if getattr(self._module, name) is function:
                        setattr(self._module, name, _displaced[name])

    def __enter__(self) -> "Installation":
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

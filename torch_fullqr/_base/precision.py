"""Keeps our products in full precision when the user allows TF32 or bfloat16 for theirs.

torch has that setting only for the whole process. So it is raised while any thread is inside
`full_precision`, and the last to leave puts it back.
"""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch

from .torch_private import (
    PRECISION_BACKENDS,
    backend_precision,
    no_autocast,
    products_are_lowered,
    set_backend_precision,
)

Result = TypeVar("Result")
_Setting = tuple[str, dict[str, str]]  # by torch's old interface, and for each backend by its new


def _raise_setting() -> _Setting:
    """Returns it as it was. Both interfaces change, since torch raises where they disagree."""
    backends = {name: backend_precision(name, "matmul") for name in PRECISION_BACKENDS}
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # it answers only if no backend contradicts it
        for name in backends:
            set_backend_precision(name, "matmul", "ieee")
        overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return overall, backends


def _restore_setting(overall: str, backends: dict[str, str]) -> None:
    torch.set_float32_matmul_precision(overall)
    for name, value in backends.items():
        if overall == "highest" or backend_precision(name, "matmul") != value:
            # A value that was inherited from a wider setting must go on following that.
            inherited = backend_precision(name, "all") == value
            set_backend_precision(name, "matmul", "none" if inherited else value)


class _Holds:
    """The threads that need full precision, and the user's setting while they have it."""

    def __init__(self) -> None:
        self.threads: set[int] = set()
        self.users: _Setting | None = None
        self.changes = 0  # odd while the setting is ours
        self._lock = threading.RLock()

    def take(self, thread: int) -> None:
        with self._lock:
            self.threads.add(thread)
            if products_are_lowered():
                self.changes |= 1
                self.users = _raise_setting()

    def release(self, thread: int) -> None:
        with self._lock:
            self.threads.discard(thread)
            if self.users and not self.threads:
                if not products_are_lowered():  # else the user has chosen anew
                    _restore_setting(*self.users)
                self.users = None
                self.changes += 1

    def survive_forks(self) -> None:
        """A child has only the thread that forked, so the others' holds must end there."""

        def in_child() -> None:
            self._lock = threading.RLock()
            for thread in self.threads - {threading.get_ident()}:
                self.release(thread)

        os.register_at_fork(
            before=lambda: self._lock.acquire(),  # so that the setting is not half changed
            after_in_parent=lambda: self._lock.release(),
            after_in_child=in_child,
        )


_holds = _Holds()
if hasattr(os, "register_at_fork"):
    _holds.survive_forks()


def is_lowered() -> bool:
    """Whether the user's setting lowers float32 products, even if it is raised at the moment."""
    changes = _holds.changes
    return bool(changes & 1) or products_are_lowered() or _holds.changes != changes


class _Held:
    def __enter__(self) -> None:
        self._thread, self._autocast = threading.get_ident(), no_autocast()
        _holds.take(self._thread)
        self._autocast.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._autocast.__exit__(*error)
        _holds.release(self._thread)


def full_precision() -> AbstractContextManager[None]:
    """Neither autocast nor the user's setting lowers what runs inside.

    That does not extend to a graph that is recorded there: see `arithmetic.on_kernels`.
    """
    if is_lowered() and threading.get_ident() not in _holds.threads:
        return _Held()
    return no_autocast()


def with_users_setting(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call the user's own code from inside `full_precision`. Autocast stays off."""
    if (thread := threading.get_ident()) not in _holds.threads:
        return function(*arguments)
    _holds.release(thread)
    try:
        return function(*arguments)
    finally:
        _holds.take(thread)

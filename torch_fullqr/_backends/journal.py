"""Lets a thread watch what a call does: its launches, and its looks at values."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any

# By thread. It is nearly always empty, which is quicker to see than a thread's own variable.
open_journals: dict[int, list[Any]] = {}


def note(event: object) -> None:
    """Add to this thread's journal, if it keeps one."""
    if open_journals and (events := open_journals.get(get_ident())) is not None:
        events.append(event)


@contextmanager
def kept() -> Iterator[list[Any]]:
    """Yields the list of events. An enclosing journal gets them too."""
    events: list[Any] = []
    thread = get_ident()
    outer, open_journals[thread] = open_journals.get(thread), events
    try:
        yield events
    finally:
        if outer is None:
            del open_journals[thread]
        else:
            open_journals[thread] = outer
            outer += events

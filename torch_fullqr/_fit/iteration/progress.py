"""A bar for long batches."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from .solution import Report, ignore


@contextmanager
def _bar(total: int, delay: float) -> Iterator[Report]:
    from tqdm import tqdm  # type: ignore[import-untyped, unused-ignore]

    with tqdm(total=total, unit="fit", delay=delay) as bar:
        yield bar.update


def progress_bar(total: int, wanted: bool | None) -> AbstractContextManager[Report]:
    """By default it shows on a terminal, after two seconds."""
    if wanted or (wanted is None and total > 1 and sys.stderr is not None and sys.stderr.isatty()):
        return _bar(total, 0 if wanted else 2)
    return nullcontext(ignore)

"""A bar for long batches."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from .solution import Report, ignore


@contextmanager
def _bar(total: int, delay: float) -> Iterator[Report]:
    from tqdm.std import TqdmDefaultWriteLock, tqdm  # type: ignore[import-untyped, unused-ignore]

    class Bar(tqdm):  # type: ignore[misc, unused-ignore]
        """tqdm's own would leave a thread behind, and fix how `multiprocessing` starts workers."""

        monitor_interval = 0
        _lock = getattr(tqdm, "_lock", TqdmDefaultWriteLock.th_lock)

    with Bar(total=total, unit="fit", delay=delay, miniters=1) as bar:
        yield bar.update


def progress_bar(total: int, wanted: bool | None) -> AbstractContextManager[Report]:
    """By default it shows on a terminal, after two seconds."""
    if wanted or (wanted is None and total > 1 and sys.stderr is not None and sys.stderr.isatty()):
        return _bar(total, 0 if wanted else 2)
    return nullcontext(ignore)

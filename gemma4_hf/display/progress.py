"""A progress bar on standard error. It is plain text, so a notebook needs no widget extension for it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(title: str, total: int | None, done: int = 0, shown: bool = True) -> Iterator[Callable[[int], object]]:
    """Gives the function that advances it."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    seconds = 0.2 if is_watched else 30  # a log file keeps every redraw
    with tqdm(desc=title, total=total, initial=done, unit="", mininterval=seconds, disable=not shown) as bar:
        yield bar.update

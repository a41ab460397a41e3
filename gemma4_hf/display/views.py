"""Choosing a view, and showing a stream of events in it."""

import sys
from collections import defaultdict
from collections.abc import Iterable

from ..parsing.events import Event, Finish
from ..parsing.reply import Reply
from .notebook import NotebookView
from .terminal import TerminalView


class Display:
    """Draws a batch one row after another: the first live, and each other one when those before it have finished."""

    def __init__(self) -> None:
        self._view = NotebookView() if _in_notebook() else TerminalView()
        self._row = 0
        self._finished: set[int] = set()
        self._waiting: defaultdict[int, list[Event]] = defaultdict(list)

    def update(self, event: Event) -> None:
        self._waiting[event.row].append(event)
        if isinstance(event, Finish):
            self._finished.add(event.row)
        self._catch_up()
        while self._row in self._finished and self._row + 1 in self._waiting:
            self._row += 1
            self._view.begin_row(self._row)
            self._catch_up()

    def close(self) -> None:
        self._view.close()

    def _catch_up(self) -> None:
        for event in self._waiting.pop(self._row, ()):
            self._view.update(event)


def show(events: Iterable[Event]) -> Reply:
    """Draw events live, in a terminal or a notebook, and return the first row's last reply."""
    display, reply = Display(), None
    try:
        for event in events:
            if not isinstance(event, Event):
                raise TypeError(
                    f"show() takes events, not {type(event).__name__}. For a streamer, pass streamer.events()."
                )
            display.update(event)
            if isinstance(event, Finish) and event.row == 0:
                reply = event.reply
    finally:
        display.close()
    if reply is None and (reply := getattr(events, "reply", None)) is None:
        raise ValueError("The events ended with no Finish. From a Parser, include those of close().")
    return reply


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")

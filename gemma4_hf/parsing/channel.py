"""The reasoning or the content of a turn, trimmed as it streams and kept small.

In a long turn an object, or even a pointer, for each token would outweigh the text. So equal deltas share one event,
and lists of short strings are joined now and then.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from .events import ContentDelta, Emit, ReasoningDelta
from .markers import Marker

_Delta = TypeVar("_Delta")
PACK_EVERY = 1024  # tokens or chunks
SHORT = 64


class DeltaCache(dict[str, _Delta], Generic[_Delta]):
    """One event for each distinct short text. A long queue of new ones would set off full garbage collections."""

    def __init__(self, make: Callable[[str], _Delta]) -> None:
        self._make = make

    def __missing__(self, text: str) -> _Delta:
        event = self._make(text)
        if len(text) < SHORT:
            self[text] = event
        return event


def pack(*texts: list[str], keep_markers: bool = False) -> None:
    """Join the short strings at the end of each list, without copying the long ones before them."""
    for parts in texts:
        start = len(parts)
        while start and len(parts[start - 1]) < SHORT and not (keep_markers and type(parts[start - 1]) is Marker):
            start -= 1
        if start < len(parts):
            parts[start:] = ["".join(parts[start:])]


class Channel:
    """Sends text on at once, but drops leading whitespace and holds trailing whitespace until more text follows."""

    def __init__(self, event: type[ReasoningDelta] | type[ContentDelta], emit: Emit, row: int) -> None:
        self.started = False
        self._deltas = DeltaCache(lambda text: event(text, row))
        self._emit = emit
        self.sent: list[str] = []
        self._held: list[str] = []

    @property
    def text(self) -> str:
        return "".join(self.sent)

    def write(self, text: str) -> None:
        if not self.started:
            text = text.lstrip()
            if not text:
                return
            self.started = True
        body = text.rstrip()
        if not body:
            self._held.append(text)
            return
        ready = body
        if self._held:
            ready = "".join(self._held) + body
            self._held.clear()
        if body is not text:
            self._held.append(text[len(body) :])
        delta = self._deltas[ready]
        self.sent.append(delta.text)
        self._emit(delta)

    def release(self) -> None:
        """A call or the end has come, so nothing more can complete a stop string."""

    def start_part(self) -> None:
        """Trim what came so far and what comes next, and put a newline between them."""
        self.started = False
        self._held = ["\n"] if self.sent else []

    def restart(self, emit: Emit) -> None:
        """Forget the prompt's text, but go on in the middle of it."""
        self._emit = emit
        self.sent.clear()
        self._held.clear()

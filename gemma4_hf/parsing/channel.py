"""The reasoning or the content of a turn, trimmed as it streams."""

from .events import ContentDelta, Emit, ReasoningDelta
from .memory import DeltaCache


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

"""What ends a turn beside Gemma's own markers: a fine-tune's tokens, and a caller's stop strings."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .channel import Channel
from .events import ContentDelta, Emit
from .markers import END_IDS, PAD
from .vocabulary import TokenIds, as_ids


class Endings(NamedTuple):
    ends: tuple[int, ...] = ()
    pad: int | None = None
    stop_strings: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, ends: TokenIds | None, pad: TokenIds | None, stop_strings: str | Iterable[str] | None = None
    ) -> "Endings":
        """From the settings of `generate()`, each of which is None, one value or several."""
        pads = [token_id for token_id in _listed(pad) if token_id not in (PAD.id, *END_IDS)]
        own_ends = tuple(token_id for token_id in _listed(ends) if token_id not in END_IDS)
        strings = [stop_strings] if isinstance(stop_strings, str) else stop_strings or ()
        return cls(own_ends, pads[0] if pads else None, tuple(filter(None, strings)))


def _listed(ids: TokenIds | None) -> list[int]:
    return [] if ids is None else as_ids(ids)


class StoppingChannel(Channel):
    """The answer, up to its first stop string. Text that may begin one is held back."""

    def __init__(self, emit: Emit, row: int, stop_strings: tuple[str, ...], on_stop: Callable[[], None]) -> None:
        super().__init__(ContentDelta, emit, row)
        self._stop_strings = stop_strings
        self._on_stop = on_stop
        starts = {stop[:end] for stop in stop_strings for end in range(1, len(stop))}
        self._find_start = re.compile(f"(?:{'|'.join(map(re.escape, starts))})\\Z").search
        self._unsure = ""
        self._is_armed = self._has_stopped = False

    def restart(self, emit: Emit) -> None:
        super().restart(emit)
        self._is_armed = True  # only now, since a stop string in the prefill doesn't count

    def write(self, text: str) -> None:
        if not self._is_armed:
            return super().write(text)
        if self._has_stopped:
            return None
        text = self._unsure + text if self.started or self._unsure else text.lstrip()
        found = [(text.index(stop) + len(stop), text.index(stop)) for stop in self._stop_strings if stop in text]
        if found:
            self._has_stopped, self._unsure = True, ""
            _, start_of_first_to_end = min(found)
            super().write(text[:start_of_first_to_end])
            return self._on_stop()
        start = self._find_start(text)
        self._unsure = start[0] if start else ""
        return super().write(text.removesuffix(self._unsure))

    def release(self) -> None:
        super().write(self._unsure)
        self._unsure = ""

"""Noticing a call that is made again and again to no purpose."""

import json
from typing import Any

from ..parsing.reply import ToolCall
from .toolbox import Slot

_TIMES = 3
_NOTE = "This same call has now given this same result {} times in a row. Don't repeat it: try another way, or answer."


class RepeatGuard:
    """Follows the steps of one turn. Polling whose result changes, or a retry after other work, is left alone."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[Any, int]] = {}  # each call's result, and how often in a row it came

    def review(self, slots: list[Slot]) -> bool:
        """Add a note to each fruitless call's result. True if the model has had one before, and still goes on."""
        keys = [_identity(slot) for slot in slots]
        was_told = any(self._latest.get(key, (None, 0))[1] >= _TIMES for key in keys)
        has_news = False
        for key, slot in zip(keys, slots, strict=True):
            content = slot.message["content"]
            earlier, times = self._latest.get(key, (None, 0))
            is_same = key in self._latest and content == earlier
            has_news |= not is_same
            times = times + 1 if is_same else 1
            self._latest[key] = content, times
            if times >= _TIMES:
                slot.message["content"] = _with_note(content, _NOTE.format(times))
        if has_news:
            self._latest |= {key: (content, 0) for key, (content, _) in self._latest.items() if key not in keys}
        return was_told and not has_news


def _identity(slot: Slot) -> str:
    call = slot.call
    return json.dumps([call.name, call.arguments], sort_keys=True) if isinstance(call, ToolCall) else call.raw


def _with_note(content: Any, note: str) -> Any:
    if isinstance(content, list):
        return [*content, {"type": "text", "text": note}]
    return {**(content if isinstance(content, dict) and "note" not in content else {"value": content}), "note": note}

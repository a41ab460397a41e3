"""Gemma 4 expects to see its thoughts between the calls of one turn, and most frameworks drop them."""

from collections import OrderedDict
from collections.abc import Mapping

from ..core.threads import ForkSafeLock
from ..core.types import Json
from ..parsing.reply import Reply

_MOST_CHARACTERS = 1_000_000
_MOST_CALLS = 4096


class ThoughtStore:
    """The latest thoughts, by the ids of the calls that followed them."""

    def __init__(self) -> None:
        self._thoughts: OrderedDict[str, str] = OrderedDict()
        self._size = 0
        self._lock = ForkSafeLock()

    def keep(self, reply: Reply) -> None:
        with self._lock:
            for call in reply.tool_calls if reply.reasoning else ():
                self._thoughts[call.id] = reply.reasoning or ""
                self._size += len(self._thoughts[call.id])
            while self._size > _MOST_CHARACTERS or len(self._thoughts) > _MOST_CALLS:
                self._size -= len(self._thoughts.popitem(last=False)[1])

    def put_back(self, message: Json) -> Json:
        """The template leaves out those of earlier turns."""
        if not isinstance(message, Mapping) or message.get("reasoning") or message.get("reasoning_content"):
            return message
        with self._lock:
            for call in message.get("tool_calls") or ():
                if isinstance(call, Mapping) and call.get("id") in self._thoughts:
                    self._thoughts.move_to_end(call["id"])
                    return {**message, "reasoning_content": self._thoughts[call["id"]]}
        return message

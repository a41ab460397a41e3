"""The package's log. Prompts, arguments and results go into it only at DEBUG."""

import logging
from weakref import WeakKeyDictionary

from .threads import ForkSafeLock

log = logging.getLogger("gemma4_hf")

_said: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()
_lock = ForkSafeLock()


def log_once(subject: object, message: str, level: int = logging.WARNING) -> None:
    """Once for as long as the subject, such as a model, lives."""
    if not log.isEnabledFor(level):
        return
    with _lock:
        said = _said.setdefault(subject, set())
        if message in said:
            return
        said.add(message)
    log.log(level, message)

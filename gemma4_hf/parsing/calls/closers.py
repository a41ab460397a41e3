"""Where a string may have ended, other than at its delimiter.

In §x = 1`,path:§ the backtick is a *possible closer*: it has no partner earlier in the string, and the ordinary reader
can go on after it. Nothing here says what may follow a closer. A throwaway copy of the reader is tried on the next few
characters, so whatever drift it understands anywhere, it understands after a slip. `readings` then picks among them.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from ..markers import CALL_END
from . import faults, lookalikes
from .faults import Malformed, Reread, Step, split_at_marks

if TYPE_CHECKING:
    from .arguments import Arguments

WINDOW = 128  # characters after a closer, within which a key or a string must begin
GAP = r"\s{0,8}"
KEY = rf"[^\s,:{{}}\[\]()<>={re.escape(lookalikes.CHARACTERS)}]{{1,64}}"
MAY_CLOSE = re.compile(rf"(?:{lookalikes.RUN})(?={GAP}[,\]}}])")
_key_at_end = re.compile(rf",{GAP}{KEY}:{GAP}\Z").search
# As in: url + ",name:" + name
_opens_a_literal = re.compile(r"[ =(+,\[][rbf]?\Z").search
_follows_a_literal = re.compile(r" ?[+%),.;\]]|\n|\Z").match


class Sequel(NamedTuple):
    """What the reader made of the text after a closer."""

    has_key: bool = False
    key: str | None = None  # the first, if it belongs to the string's own object
    opener: int | None = None  # where a look-alike stands in place of a value
    awaits_value: bool = False  # at the end of the text
    is_open: bool = False  # more text might tell more

    @property
    def is_plausible(self) -> bool:
        return self.has_key or self.opener is not None or self.awaits_value


class Closer(NamedTuple):
    written: str | None  # None if it is unclear how much of the look-alike belongs to the value
    end: int
    sequel: Sequel
    is_telling: bool  # so much like a slip that a string is not taken to run on past it, unless its key turns up later


def find(text: str, reader: "Arguments", opener: str = "", is_last: bool = False) -> list[Closer]:
    """The possible closers in a string, which that look-alike opened, or which runs to the end of the output."""
    found = []
    counts = lookalikes.Counts()
    for run in _unpartnered(text, counts):
        sequel = read_after(text, run.end(), reader)
        if sequel.is_plausible or (is_last and sequel.is_open):
            written = None if text[run.end()].isspace() else lookalikes.closer_of(run, counts)
            found.append(Closer(written, run.end(), sequel, written == opener or _is_telling(run, sequel, reader)))
    if reader.container.closer != "]" and not is_last and (key := ends_in_key(text)):
        found.append(Closer("", key.start(), Sequel(awaits_value=True), is_telling=False))
    return found


def first_possible(text: str, counts: lookalikes.Counts, reader: "Arguments") -> int:
    """For a string that is still being written: where its first closer may be, or else its length."""
    for run in _unpartnered(text, counts.copy()):
        sequel = read_after(text, run.end(), reader)
        if sequel.is_plausible or sequel.is_open:
            return run.start()
    return len(text)


def ends_in_key(text: str) -> re.Match[str] | None:
    """As `x,key:` does, where the delimiter that follows may really open the key's value."""
    return _key_at_end(text, len(text) - WINDOW) if text.rstrip().endswith(":") else None


def closed(word: str, mark: str) -> None:
    """The step at which a copy of the reader has come to the end of the arguments."""


def _unpartnered(text: str, counts: lookalikes.Counts) -> Iterator[re.Match[str]]:
    """The look-alikes before a comma or a bracket. `counts` is kept up to date with what comes before each."""
    counted = 0
    for run in MAY_CLOSE.finditer(text):
        lookalikes.count(text[counted : run.start()], counts)
        counted = run.start()
        if not lookalikes.has_partner(run[0], counts):
            yield run


def read_after(text: str, start: int, reader: "Arguments") -> Sequel:
    window = text[start : start + WINDOW]
    trial = reader.fork(closed, with_past=False)
    keys, trial.latest_key = trial.container.keys, ""
    step: Step | None = trial.after_string
    at, key, parts = 0, None, split_at_marks(window)
    with suppress(Malformed):
        while step and step is not closed and faults.BARE_STRING not in trial.repairs:
            rest = window[at:].lstrip()
            if trial.awaits_value(step) and rest and rest[0] in lookalikes.CHARACTERS:
                return Sequel(bool(trial.latest_key), key, opener=start + len(window) - len(rest))
            if len(parts) == 1:
                is_open = len(window) < WINDOW
                return Sequel(
                    bool(trial.latest_key), key, None, is_open and not rest and trial.awaits_value(step), is_open
                )
            word, mark, *parts = parts
            at += len(word) + len(mark)
            try:
                step = step(word, mark)
            except Reread as again:
                step, parts, at = again.step, again.parts + parts, at - sum(map(len, again.parts))
            if key is None and (key := next(iter(keys), None)) and _is_prose(key, reader):
                return Sequel()
    ends_call = step is closed and len(window) < WINDOW and window[at:].strip() in ("", CALL_END)
    return Sequel(bool(trial.latest_key), key, is_open=ends_call)


def _is_prose(key: str, reader: "Arguments") -> bool:
    """Between two quotes, anything passes for a key."""
    shape = reader.container.shape
    return any(sign in key for sign in "\n,`") and not (shape and key in shape.keys)


def _is_telling(run: re.Match[str], sequel: Sequel, reader: "Arguments") -> bool:
    """For a string that is closed properly in the end, and so needs strong evidence against it."""
    text, shape = run.string, reader.container.shape
    if shape and sequel.key in shape.required:
        return True
    opener = None if sequel.opener is None else lookalikes.run_at(text, sequel.opener)
    is_in_code = _opens_a_literal(text[max(run.start() - 2, 0) : run.start()])
    is_literal = is_in_code and (run[0] != "`" or text.endswith(("+", "+ "), 0, run.start()))
    if is_literal and (not opener or _follows_a_literal(text, opener.end())):
        return False
    if shape and shape.keys and sequel.key:
        return sequel.key in shape.keys
    if not opener:
        return False
    if sequel.has_key:
        return opener[0].lstrip("\\")[0] == run[0][-1] or "`" in (run[0], opener[0])
    begins_a_line = text[run.start() - 1 : run.start()] in ("", "\n")  # as Markdown about the sign `,` may
    return run[0] == "`" and text.startswith(",`", run.end()) and not (is_in_code or begins_a_line)

"""Finding where a look-alike closed a string, and telling that from a value that merely looks so."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from typing import NamedTuple

from ...tools.shapes import Shape
from ..markers import CALL_END, DELIMITER, Marker
from . import lookalikes
from .faults import Step, split_at_marks
from .strings import KEY, LONGEST_ENDING, may_hold_slip, next_argument, split_next_key
from .values import SCALAR

_LOOKALIKES = re.escape(lookalikes.CHARACTERS)
_is_only_syntax = re.compile(rf"[,\]}}](?:[\s,{{}}\[\]]|{KEY}:|(?:{SCALAR})(?=[,\]}}]))*").fullmatch
_up_to_opener = re.compile(rf"[\]}}]*,(?:[{{\[]|{KEY}:(?:(?:{SCALAR}),)?){{0,32}}(?=[{_LOOKALIKES}])").match
_ends_in_lookalike_and_syntax = re.compile(rf"[{_LOOKALIKES}][,\]}}][^{_LOOKALIKES}]*\Z").search
_opens_a_literal = re.compile(r"[ =(+\[][rbf]?\Z").search  # as in: url + ",name:" + name


class Slip(NamedTuple):
    value: str | None  # None if it is unclear how much of the look-alike belongs to it
    rest: list[str]  # what the string swallowed, as words and marks, with a word at the end
    key: str | None  # the first key in the rest, if it belongs to the same object
    is_at_end: bool  # the rest is all syntax, so the call lacks a delimiter


def is_doubtful(text: str) -> bool:
    """Whether a string may have ended before its delimiter, whatever the schema. Quick for one that has not."""
    may_end_in_syntax = text.rstrip().endswith((":", ",", "["))
    if may_end_in_syntax and split_next_key(text):
        return True
    if may_hold_slip(text) or (may_end_in_syntax and _ends_in_lookalike_and_syntax(text, len(text) - LONGEST_ENDING)):
        ends = (run.end() for run in lookalikes.unpartnered(text, Counter()))
        return any(next_argument(text, end) or _is_syntax_from(text, end) for end in ends)
    return False


def _is_syntax_from(text: str, start: int) -> bool:
    return len(text) - start < LONGEST_ENDING and bool(_is_only_syntax(text, start))


def find_slip(text: str, closer: str, shape: Shape | None, keys: Collection[str]) -> Slip | None:
    """The first look-alike that ends this string, in a container with that closer, shape and keys so far."""
    counts: lookalikes.Counts = Counter()
    for run in lookalikes.unpartnered(text, counts):
        end = run.end()
        if text[end : end + 1] not in (",", closer):
            continue
        argument = next_argument(text, end)
        key = argument["key"] if argument and text[end] == "," and closer != "]" else None
        is_at_end = _is_syntax_from(text, end)
        if is_at_end or (argument and key not in keys and _begins_argument(run, argument, closer, key, shape)):
            written = lookalikes.closer_of(run, counts)
            value = written and text[: end - len(written)]
            return Slip(value, _rest(text, end, written), key, is_at_end)
    return None


def _begins_argument(
    run: re.Match[str], argument: re.Match[str], closer: str, key: str | None, shape: Shape | None
) -> bool:
    """For a string that was closed properly in the end, which takes more evidence."""
    text = run.string
    if shape and key in shape.required:
        return True
    if _opens_a_literal(text[max(run.start() - 2, 0) : run.start()]):
        return False
    if shape and shape.keys and key:
        return key in shape.keys
    if not argument["key"]:
        begins_a_line = text[run.start() - 1 : run.start()] in ("", "\n")  # as Markdown about the sign `,` may
        return closer == "]" and run[0] == "`" and not begins_a_line
    opener = _up_to_opener(text, run.end())
    return bool(opener and text.startswith(run[0][-1], opener.end() + run[0].startswith("\\")))


def _rest(text: str, start: int, closer: str | None) -> list[str]:
    """A model that closed a string with a look-alike often opens the next with the same."""
    opener = _up_to_opener(text, start)
    if opener and closer and text.startswith(closer, opener.end()):
        return [*split_at_marks(opener[0]), DELIMITER, text[opener.end() + len(closer) :]]
    return split_at_marks(text[start:])


class Lookahead:
    """Reads on from a string that looks closed, to see whether the rest of the call bears out its slip.

    Then `decide` is given the verdict, and the words and marks that were read.
    """

    def __init__(self, slip: Slip, decide: Callable[[bool, list[str]], Step]) -> None:
        self._slip = slip
        self._decide = decide
        self._parts: list[str] = []
        self._in_string = False
        self._depth = 0

    def step(self, word: str, mark: str) -> Step:
        self._parts += word, mark
        if mark is DELIMITER:
            self._in_string = not self._in_string
        if self._in_string or mark is DELIMITER:
            return self.step  # a string may quote any marker, so only the end of the output shows that it is none
        if isinstance(mark, Marker):
            return self._decide(not self._slip.is_at_end, self._parts)
        if not self._slip.is_at_end:
            self._depth += (mark in "{[") - (mark in "}]")
            has_the_key = not self._depth and mark == ":" and word.strip() == self._slip.key
            if has_the_key or self._depth < 0:
                return self._decide(not has_the_key, self._parts)
        return self.step

    def end(self, word: str) -> None:
        """At an end marker. A call that lacks no delimiter would have closed outside a string."""
        if self._parts[-1] is CALL_END and not word.strip():
            self._decide(True, self._parts)

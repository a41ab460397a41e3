"""The next tokens of a turn, each with the chance that all up to it are right."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, takewhile
from operator import mul
from typing import Any, NamedTuple

from ...hooks.place import Place
from ...hooks.tracker import common_length
from ...parsing.markers import CALL, CALL_END, DELIMITER, LABEL, MARKERS, RESPONSE_END, THOUGHT, THOUGHT_END, TURN
from ...parsing.vocabulary import text_tokenizer, vocabulary_of
from ...tools.schemas import Schema
from ...tools.tool import Tool
from .copying import Copier
from .cursor import Cursor
from .foresight import Foresight, Stretch
from .mentions import Request

LONGEST = 95  # tokens
_HOPELESS = 0.12
_REQUEST_TOKENS = 500
_SHORT_STRING = 24  # tokens
# Nothing follows an end token, and a placeholder would be taken for media.
_NEVER_GUESSED = {marker.id for marker in MARKERS.values()} - {
    marker.id for marker in (CALL, CALL_END, DELIMITER, THOUGHT, THOUGHT_END)
}


class Guess(NamedTuple):
    ids: list[int]
    chances: list[float]
    source: str = ""


class Guesser:
    """Follows one sequence."""

    def __init__(self, tokenizer: Any, tools: list[Tool], answer: Schema | None, prompt: Any) -> None:
        """`prompt` is a NumPy array of ids."""
        self._tokenizer, self._vocabulary = text_tokenizer(tokenizer).backend_tokenizer, vocabulary_of(tokenizer)
        self._tools, self._answer = tools, answer
        self._copier = Copier(prompt)
        self._records: dict[str, tuple[float, float]] = {}  # by source: the tokens that it got right, and expected to
        self._foresight: Foresight | None = None
        self._cursor, self._called = Cursor(phase="end"), list[str]()
        self._in_string = 0  # tokens
        text = self._copier.text
        start = max(text.rfind(chr(TURN.id)), 0)
        self._has_called_together = text.find(chr(CALL_END.id) + chr(CALL.id), start) >= 0
        start = max(text.rfind(chr(RESPONSE_END.id), start), start)
        self._thinks = chr(MARKERS["<|think|>"].id) in text[:16]
        self._is_after_results = text[start : start + 1] == chr(RESPONSE_END.id)
        start = max(start, len(text) - 4 * _REQUEST_TOKENS)
        self._place, self._length = Place(), start
        self._follow(prompt[start:].tolist())

    def take(self, written: list[int], guess: Guess, checked: int) -> None:
        """Move on by what the model wrote, and learn how far this source of guesses can be trusted."""
        checked = max(checked, 1)  # the first token of a guess can be judged without being read
        if guess.ids:
            right, expected = self._records.get(guess.source, (0, 0))
            right = 0.95 * right + common_length(guess.ids[:checked], written)
            self._records[guess.source] = right, 0.95 * expected + sum(guess.chances[:checked])
        self._copier.extend(written)
        self._follow(written)

    def trust(self, guess: Guess) -> float:
        right, expected = self._records.get(guess.source, (0, 0))
        doubt = 12 if guess.source == "schema" else 3
        return min((right + doubt) / (expected + doubt), 1.1)

    def guess(self) -> Guess:
        is_in_string = self._cursor.phase == "string"
        foreseen = self._tokenized(self._stretches()) if self._in_string < _SHORT_STRING else Guess([], [])
        if foreseen.ids and not is_in_string:
            return foreseen
        return max(foreseen, self._copied(is_in_string), key=lambda guess: sum(guess.chances))

    def _follow(self, ids: list[int]) -> None:
        for token_id in ids:
            before, self._place = self._place, self._place.after(token_id, self._length)
            self._length += 1
            cursor = self._cursor
            if before.phase == "thought":
                self._foresight = None  # a thought often names the tool and its values
            if self._place.phase == "call" and self._place.start == self._length:
                self._cursor = Cursor(values=cursor.values)
                self._called += [cursor.name] if cursor.name else []
                continue
            if self._place.phase == "answer" and before.phase != "answer" and self._answer is not None:
                cursor = self._cursor = Cursor("value", is_json=True)
            piece = self._vocabulary[token_id]
            cursor.feed(piece if isinstance(piece, str) else "\ufffd")
            self._in_string = self._in_string + 1 if cursor.phase == "string" else 0

    def _stretches(self) -> Iterator[Stretch]:
        place, cursor = self._place, self._cursor.fork()
        if place.phase == "thought" and self._length < place.start:
            yield f"{LABEL}\n"[len(LABEL) * (place.start - self._length == 1) :], 0.95
        elif place.phase == "call" and self._tools:
            yield from self._calls(cursor)
        elif place.phase == "answer" and cursor.is_json:
            yield from self._sight.stretches(cursor, [])
        elif place.phase == "ready":
            yield from self._opening()

    def _opening(self) -> Iterator[Stretch]:
        place = self._place
        if place.calls:
            yield from self._further_call(self._cursor) if self._tools else ()
        elif self._thinks and not place.thoughts:
            yield f"{THOUGHT}{LABEL}\n", 0.9
        elif self._answer is not None and (self._is_after_results or not self._tools):
            yield from self._sight.stretches(Cursor("value", is_json=True), [])
        elif self._tools:
            yield CALL, 0.3 if self._is_after_results else 0.7
            yield from self._calls(Cursor())

    def _calls(self, cursor: Cursor) -> Iterator[Stretch]:
        yield from self._sight.stretches(cursor, self._called)
        if cursor.phase == "end":
            yield from self._further_call(cursor)

    def _further_call(self, last: Cursor) -> Iterator[Stretch]:
        if self._is_after_results and not (self._has_called_together or self._called):
            return  # it has made one call at a time so far
        yield CALL, self._sight.chance_of_another_call(last)
        yield from self._sight.stretches(Cursor(values=last.values), [*self._called, last.name])

    @property
    def _sight(self) -> Foresight:
        if self._foresight is None:
            self._foresight = Foresight(self._tools, self._answer, Request(self._request()))
        return self._foresight

    def _request(self) -> str:
        """The last user's turn, and what has been said since, up to a call that is being written."""
        text = self._copier.text
        start = text.rfind(chr(TURN.id), 0, max(text.rfind(chr(TURN.id)), 0))
        recent = text[start + 1 : self._place.start if self._place.phase == "call" else None]
        if len(recent) > _REQUEST_TOKENS:
            recent = recent[: _REQUEST_TOKENS // 2] + recent[-_REQUEST_TOKENS // 2 :]
        pieces = (self._vocabulary[ord(character)] for character in recent)
        return "".join(piece if type(piece) is str else '"' if piece is DELIMITER else "\n" for piece in pieces)

    def _tokenized(self, stretches: Iterable[Stretch]) -> Guess:
        text, chance, ends = "", 1.0, []
        for stretch, likelihood in stretches:
            chance *= likelihood
            if chance < _HOPELESS or len(text) > 4 * LONGEST:
                break
            text += stretch
            ends.append((len(text), chance))
        if not text:
            return Guess([], [])
        encoding = self._tokenizer.encode(text, add_special_tokens=False)
        chances, stretch_ends = [], iter(ends)
        end, chance = next(stretch_ends)
        for _, token_end in encoding.offsets:
            while token_end > end:
                end, chance = next(stretch_ends)
            chances.append(chance)
        return _safe(encoding.ids, chances, "schema")

    def _copied(self, is_in_string: bool) -> Guess:
        text, matched = self._copier.guess(LONGEST)
        if is_in_string and self._in_string < _SHORT_STRING:  # that the keys before it match says little of a value
            matched = min(matched, self._in_string)
        steps = map(_holds_again, range(matched, matched + len(text))) if matched else ()
        chances = list(takewhile(lambda chance: chance >= _HOPELESS, accumulate(steps, mul)))
        return _safe(list(map(ord, text[: len(chances)])), chances, "copy")


def _holds_again(matched: int) -> float:
    """The longer a match has held, the likelier it is to hold for one token more."""
    return 1 - (0.8 + 15 / (matched + 11)) / (matched + 1.6)


def _safe(ids: list[int], chances: list[float], source: str) -> Guess:
    ids = list(takewhile(lambda token_id: token_id not in _NEVER_GUESSED, ids[: min(len(chances), LONGEST)]))
    return Guess(ids, chances[: len(ids)], source)

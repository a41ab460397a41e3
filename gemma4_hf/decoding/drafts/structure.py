"""Drafting the structure of a call, or of an answer in JSON, from its schema.

Much of a call is fixed once its start is known. After `⟦tide{days:2`, a schema that requires `port` foretells
`,port:§`. So a `Cursor` follows where the text has come to, and each rule here gives the next *stretch* of text from
that place. The stretches are joined and tokenized. A free value can't be foreseen, so earlier text takes over there.

Each rule has a first estimate of how often it is right, and what the model really writes then corrects it.
"""

from collections.abc import Iterator
from os.path import commonprefix
from typing import NamedTuple

from ...core.types import Json, Tokenizer
from ...hooks.place import Place
from ...parsing.markers import CALL, CALL_END, DELIMITER, LABEL, RESPONSE_END, THOUGHT, TURN
from ...parsing.vocabulary import text_tokenizer, vocabulary_of
from ...prompts.continuing import asks_for_thoughts
from ...tools.schemas import Branch, Schema, branches, item_schemas
from ...tools.tool import Tool
from .cursor import Cursor, Frame
from .ngram import NgramProposer
from .proposer import HOPELESS, LONGEST, Draft, Ids, Tally

# The first estimates, rounded from the real conversations that docs/performance.md describes.
_EXPECTED = {
    "syntax": 0.95,
    "thought": 0.9,
    "call": 0.6,
    "call after results": 0.3,
    "name in the thought": 0.8,
    "some name": 0.4,
    "required key": 0.9,
    "begun key": 0.9,
    "optional key": 0.35,
    "choice": 0.4,
    "end of value": 0.4,
    "end of list": 0.7,
    "end of object": 0.7,
}
_RECENT = 512  # tokens of the turn, in which a tool's name is looked for
_SHORT_STRING = 24  # characters, past which a string is likelier to go on than to end


class Stretch(NamedTuple):
    text: str
    rule: str


class StructureProposer:
    def __init__(
        self,
        tokenizer: Tokenizer,
        tools: list[Tool],
        answer: Schema | None,
        prompt: Ids,
        earlier: NgramProposer,
        tally: Tally,
    ) -> None:
        self._encode, self._vocabulary = text_tokenizer(tokenizer).backend_tokenizer.encode, vocabulary_of(tokenizer)
        self._schemas = {tool.name: tool.parameters for tool in tools}
        self._answer, self._earlier, self._tally = answer, earlier, tally
        self._branches: dict[tuple[object, ...], Branch] = {}
        self._thinks = asks_for_thoughts(prompt[:16].tolist())
        boundaries = ((prompt == TURN.id) | (prompt == RESPONSE_END.id)).nonzero()[0]
        self._length = int(boundaries[-1]) if len(boundaries) else 0
        self._is_after_results = prompt[self._length] == RESPONSE_END.id
        self._place, self._cursor = Place(), Cursor(phase="end")
        self._thought: list[str] = []
        self._offered: list[Stretch] = []
        self.take(prompt[self._length :].tolist())

    def propose(self) -> Draft:
        self._offered, chance, chances = [], 1.0, []
        for stretch in self._stretches():
            self._offered.append(stretch)
            chance *= self._tally.chance(stretch.rule, _EXPECTED[stretch.rule])
            if chance < HOPELESS or len(self._offered) > LONGEST:
                break
            chances += [chance] * len(stretch.text)  # for each character
        if not chances:
            return Draft.of([], [])
        text = "".join(stretch.text for stretch in self._offered)[: len(chances)]
        tokens = self._encode(text, add_special_tokens=False)
        chances = [chances[end - 1] for _, end in tokens.offsets]
        more, their_chances = self._earlier.after(tokens.ids, chances[-1])
        return Draft.of(tokens.ids + more, chances + their_chances)

    def take(self, written: list[int]) -> None:
        texts = [text if isinstance(text, str) else "\ufffd" for text in map(self._vocabulary.__getitem__, written)]
        self._count("".join(texts))
        for token_id, text in zip(written, texts, strict=True):
            before, self._place = self._place, self._place.after(token_id, self._length)
            self._length += 1
            if self._place.phase == "thought":
                self._thought.append(text)
            elif self._place.phase == "call" and self._place.start == self._length:
                self._cursor = Cursor()
            else:
                if self._place.phase == "answer" and before.phase != "answer" and self._answer is not None:
                    self._cursor = Cursor("value", is_json=True)
                self._cursor.feed(text)

    def _count(self, text: str) -> None:
        for stretch in self._offered:
            was_right = text.startswith(stretch.text)
            if was_right or not stretch.text.startswith(text):
                self._tally.count(stretch.rule, was_right)
            if not was_right:
                break
            text = text[len(stretch.text) :]
        self._offered = []

    def _stretches(self) -> Iterator[Stretch]:
        place = self._place
        if place.phase == "thought" and self._length < place.start:
            yield Stretch("\n" if place.start - self._length == 1 else f"{LABEL}\n", "syntax")
        elif place.phase == "call" or (place.phase == "answer" and self._cursor.is_json):
            yield from self._from(self._cursor.fork())
        elif place.phase != "ready" or place.calls:
            return
        elif self._thinks and not place.thoughts:
            yield Stretch(f"{THOUGHT}{LABEL}\n", "thought")
        elif self._answer is not None and (self._is_after_results or not self._schemas):
            yield from self._from(Cursor("value", is_json=True))
        elif self._schemas:
            yield Stretch(CALL, "call after results" if self._is_after_results else "call")
            yield from self._from(Cursor())

    def _from(self, cursor: Cursor) -> Iterator[Stretch]:
        """To the end of the call, or to the first thing that can't be foreseen. This moves the cursor on."""
        while cursor.phase != "end":
            if (stretch := self._next(cursor)) is None:
                return
            yield stretch
            cursor.feed(stretch.text)
        if not cursor.is_json:
            yield Stretch(CALL_END, "syntax")

    def _next(self, cursor: Cursor) -> Stretch | None:
        if cursor.awaits_space:
            return Stretch(" ", "syntax")
        if cursor.phase == "name":
            return self._name(cursor.partial)
        if not (cursor.is_json or cursor.name in self._schemas):
            return None
        return {"key": self._key, "after": self._after}.get(cursor.phase, self._value)(cursor)

    def _name(self, written: str) -> Stretch | None:
        """What all the tools that are still possible share, or else the one that the thought named last."""
        heads = {name: head for name in self._schemas if (head := f"call:{name}{{").startswith(written)}
        if not heads:
            return None
        if shared := commonprefix(list(heads.values()))[len(written) :]:  # noqa: RUF071 - these are no paths
            return Stretch(shared, "syntax")
        thought = "".join(self._thought[-_RECENT:])
        name = max(heads, key=lambda name: (thought.rfind(name), len(name)))
        if name in thought:
            return Stretch(heads[name][len(written) :], "name in the thought")
        return Stretch(next(iter(heads.values()))[len(written) :], "some name") if len(heads) == 2 else None

    def _key(self, cursor: Cursor) -> Stretch | None:
        quote = '"' if cursor.is_json else ""
        for key, rule in self._next_keys(cursor):
            if (spelling := f"{quote}{key}{quote}:").startswith(cursor.partial):
                return Stretch(spelling[len(cursor.partial) :], "begun key" if cursor.partial.strip('"') else rule)
        return None if cursor.partial or cursor.frames[-1].done else Stretch("}", "end of object")

    def _next_keys(self, cursor: Cursor) -> list[tuple[str, str]]:
        """The keys still to come, likeliest first. Gemma writes a call's keys in alphabetical order."""
        branch, done = self._branch(cursor, cursor.frames[:-1]), cursor.frames[-1].done
        keys = [key for key in branch.get("properties") or () if key not in done]
        if not cursor.is_json:
            latest = done[-1].lower() if done else ""
            keys.sort(key=lambda key: (key.lower() < latest, key.lower()))
        required = branch["required"] if isinstance(branch.get("required"), list) else ()
        return [(key, "required key") for key in keys if key in required] + [
            (key, "optional key") for key in keys if key not in required
        ]

    def _value(self, cursor: Cursor) -> Stretch | None:
        branch, written = self._branch(cursor, cursor.frames), cursor.partial
        quote = '"' if cursor.is_json else DELIMITER
        opener = {"object": "{", "array": "[", "string": quote}.get(branch.get("type", ""))
        if opener and cursor.phase == "value" and not written:
            return Stretch(opener, "syntax")
        choices = [choice for choice in _choices(branch) if choice.startswith(written)]
        ending = quote if cursor.phase == "string" else ""
        if choices and (rest := choices[0][len(written) :] + ending):
            return Stretch(rest, "choice" if len(choices) > 1 else "syntax")
        if not (written and cursor.frames) or (ending and len(written) > _SHORT_STRING):
            return None
        if ending:
            return Stretch(ending, "end of value")
        finished = cursor.fork()
        finished.feed(",")
        return Stretch(self._after(finished).text, "end of value")

    def _after(self, cursor: Cursor) -> Stretch:
        if not cursor.frames[-1].is_object:
            return Stretch("]", "end of list")
        rules = [rule for _, rule in self._next_keys(cursor)]
        if "required key" in rules:
            return Stretch(",", "syntax")
        return Stretch("}", "end of object" if rules else "syntax")

    def _branch(self, cursor: Cursor, frames: tuple[Frame, ...]) -> Branch:
        """The first thing but null that the schema allows at this place."""
        place = (cursor.name, *(frame.key if frame.is_object else None for frame in frames))
        if place not in self._branches:
            root = (self._answer or {}) if cursor.is_json else self._schemas[cursor.name]
            schema: Json = root
            if frames:
                outer = self._branch(cursor, frames[:-1])
                members = outer.get("properties") or {}
                schema = members.get(frames[-1].key, {}) if frames[-1].is_object else item_schemas(outer)[1]
            self._branches[place] = next((one for one in branches(schema, root) if one.get("type") != "null"), {})
        return self._branches[place]


def _choices(branch: Branch) -> list[str]:
    if branch.get("type") == "boolean":
        return ["true", "false"]
    return [str(choice) for choice in branch.get("enum", ()) if type(choice) in (str, int)]

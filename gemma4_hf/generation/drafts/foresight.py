"""How a call, or an answer in JSON, is likely to go on. Its structure comes from the schema."""

import re
from collections import Counter
from collections.abc import Iterator
from os.path import commonprefix

from ...parsing.markers import CALL_END, DELIMITER
from ...tools.schemas import Branch, Schema, branches, item_schemas
from ...tools.tool import Tool
from .cursor import Cursor, Frame
from .mentions import Request, stems
from .values import Parameter

Stretch = tuple[str, float]  # text, and the chance that the model writes it once it has come that far
_SURE = 0.98
_rest_of_word = re.compile(r"[\w-]*").match


class Foresight:
    """For one request."""

    def __init__(self, tools: list[Tool], answer: Schema | None, request: Request) -> None:
        self._schemas = {tool.name: tool.parameters for tool in tools} | {"": answer or {}}
        self._request = request
        self._relevance = _relevance(tools, request)
        self._branches: dict[tuple[object, ...], Branch] = {}
        self._parameters: dict[tuple[object, ...], Parameter] = {}

    def stretches(self, cursor: Cursor, called: list[str]) -> Iterator[Stretch]:
        """To the end of the call, or to the first thing that can't be foreseen. This moves the cursor on."""
        while cursor.phase != "end":
            if cursor.awaits_space:
                stretch: Stretch | None = (" ", 0.9)
            else:
                stretch = self._name(cursor, called) if cursor.phase == "name" else self._inside(cursor)
            if stretch is None:
                return
            yield stretch
            cursor.feed(stretch[0])
        if not cursor.is_json:
            yield CALL_END, _SURE

    def chance_of_another_call(self, cursor: Cursor) -> float:
        """Values of the request that no call has used yet speak for one."""
        used = {value for _, value in cursor.values}
        mentions = (*self._request.numbers, *self._request.names)
        unused = sum(not any(one.text.rstrip("%") in value or value in one.text for value in used) for one in mentions)
        return (0.1, 0.4, 0.7, 0.85)[min(unused, 3)]

    def _name(self, cursor: Cursor, called: list[str]) -> Stretch | None:
        ranked = [
            (score * 0.6 ** called.count(name), f"call:{name}{{")
            for name, score in self._relevance.items()
            if f"call:{name}{{".startswith(cursor.partial)
        ]
        if not ranked:
            return None
        score, text = max(ranked)
        shared = commonprefix([spelling for _, spelling in ranked])  # noqa: RUF071 - these are no paths
        if len(shared) > len(cursor.partial):
            return shared[len(cursor.partial) :], _SURE
        return text[len(cursor.partial) :], score**2 / sum(other**2 for other, _ in ranked)

    def _inside(self, cursor: Cursor) -> Stretch | None:
        if cursor.name not in self._schemas:
            return None
        if cursor.phase == "key":
            return self._key(cursor)
        if cursor.phase == "string":
            return self._string(cursor)
        return self._value(cursor) if cursor.phase == "value" else self._after(cursor)

    def _key(self, cursor: Cursor) -> Stretch | None:
        quote = '"' if cursor.is_json else ""
        for key, chance in self._next_keys(cursor):
            spelling = f"{quote}{key}{quote}:"
            if spelling.startswith(cursor.partial):
                return spelling[len(cursor.partial) :], 0.92 if cursor.partial else max(chance, 0.5)
        return None if cursor.partial or cursor.frames[-1].done else ("}", 0.5)

    def _next_keys(self, cursor: Cursor) -> list[tuple[str, float]]:
        """The keys still to come, likeliest first. Gemma writes a call's keys in alphabetical order."""
        frames, frame = cursor.frames[:-1], cursor.frames[-1]
        branch = self._branch(cursor.name, frames)
        keys = [key for key in branch.get("properties") or () if key not in frame.done]
        if not cursor.is_json:
            keys.sort(key=str.lower)
        required = branch.get("required") if isinstance(branch.get("required"), list) else ()
        latest = frame.done[-1].lower() if frame.done and not cursor.is_json else ""
        chances = []
        for key in keys:
            if key in required:  # type: ignore[operator]
                chances.append((key, 0.93))
            elif key.lower() < latest:
                chances.append((key, 0.02))
            else:
                is_spoken_of = self._parameter(cursor.name, (*frames, Frame(True, key=key))).is_spoken_of
                chances.append((key, 0.6 if is_spoken_of else 0.15))
        return sorted(chances, key=lambda pair: (pair[1] < 0.5, pair[1] < 0.1))

    def _value(self, cursor: Cursor) -> Stretch | None:
        kind = self._branch(cursor.name, cursor.frames).get("type")
        opener = {"object": "{", "array": "[", "string": _quote(cursor)}.get(kind or "")
        if opener and not cursor.partial:
            return opener, _SURE
        text, chance = self._best(cursor) or (cursor.partial + "0" * cursor.partial.endswith("."), 0.4)
        if text != cursor.partial:
            return text[len(cursor.partial) :], chance
        if not text or not cursor.frames:
            return None
        finished = cursor.fork()
        finished.feed(",")
        ending, chance_of_ending = self._after(finished)
        return ending, chance_of_ending * 0.9

    def _string(self, cursor: Cursor) -> Stretch | None:
        partial = cursor.partial
        if best := self._best(cursor):
            return best[0][len(partial) :] + _quote(cursor), best[1]
        if not partial:
            return None
        start = self._request.lower.find(partial.lower())
        rest = _rest_of_word(self._request.text, start + len(partial)) if start >= 0 else None
        ending = rest[0] if rest else ""
        # A string that is long already, or has just had a separator, is likely to go on.
        chance = (0.6 if rest else 0.3) * min(10 / len(partial), 1) if (partial + ending)[-1].isalnum() else 0.1
        return ending + _quote(cursor), chance

    def _best(self, cursor: Cursor) -> Stretch | None:
        previous = cursor.frames[-1].done[-1:] if cursor.frames and not cursor.frames[-1].is_object else ()
        return self._parameter(cursor.name, cursor.frames).best(cursor.partial, cursor.values, *previous)

    def _after(self, cursor: Cursor) -> Stretch:
        frame = cursor.frames[-1]
        if not frame.is_object:
            has_more = frame.done[-1] and self._parameter(cursor.name, cursor.frames).next_item(frame.done[-1])
            return (",", 0.9) if has_more else ("]", 0.6)
        chance = next((chance for _, chance in self._next_keys(cursor)), 0)
        return (",", max(chance, 0.8)) if chance > 0.5 else ("}", _SURE - chance)

    def _parameter(self, name: str, frames: tuple[Frame, ...]) -> Parameter:
        """That of the value at this place, or of its items."""
        while self._branch(name, frames).get("type") == "array" and len(frames) < 8:
            frames += (Frame(False),)
        if (place := _place(name, frames)) not in self._parameters:
            depth = max((index + 1 for index, frame in enumerate(frames) if frame.is_object), default=0)
            description = str(self._branch(name, frames[:depth]).get("description") or "")
            key = frames[depth - 1].key if depth else ""
            self._parameters[place] = Parameter(key, self._branch(name, frames), description, self._request)
        return self._parameters[place]

    def _branch(self, name: str, frames: tuple[Frame, ...]) -> Branch:
        """The first thing but null that the schema allows at this place."""
        if (place := _place(name, frames)) not in self._branches:
            schema = root = self._schemas[name]
            if frames:
                outer = self._branch(name, frames[:-1])
                is_member = frames[-1].is_object
                schema = (
                    (outer.get("properties") or {}).get(frames[-1].key, {}) if is_member else item_schemas(outer)[1]
                )
            self._branches[place] = next((one for one in branches(schema, root) if one.get("type") != "null"), {})
        return self._branches[place]


def _place(name: str, frames: tuple[Frame, ...]) -> tuple[object, ...]:
    return name, *(frame.key if frame.is_object else None for frame in frames)


def _quote(cursor: Cursor) -> str:
    return '"' if cursor.is_json else DELIMITER


def _relevance(tools: list[Tool], request: Request) -> dict[str, float]:
    """By the words that each tool shares with the request. Those that few tools have count for more."""
    words = {
        tool.name: dict.fromkeys(stems(" ".join([tool.description, *(tool.parameters.get("properties") or ())])), 1)
        | dict.fromkeys(stems(tool.name), 2)
        for tool in tools
    }
    spread = Counter(stem for weights in words.values() for stem in weights)
    return {
        name: 0.3
        + 10 * bool(request.find(name) or f"`{name}`" in request.text)
        + sum(weights[stem] / spread[stem] for stem in weights.keys() & request.stems)
        for name, weights in words.items()
    }

"""The likeliest value for a parameter, from its schema and the request."""

import json
import re
from collections import Counter
from typing import Any, NamedTuple

from ...tools.schemas import Branch
from .mentions import Mention, Request, stems

Values = tuple[tuple[str, str], ...]  # those already written, each with its key
_EXAMPLE = re.compile(r"""['"]([^'"\n]{1,40})['"]""")
_GAP_IN_A_LIST = re.compile(r"""['"]?,? ?(?:and |or )?['"]?""")
_LONGEST_GAP = 9


class Candidate(NamedTuple):
    text: str
    fit: float
    mention: Mention | None = None
    rank: int = 0  # how many earlier mentions have the same text


class Parameter:
    def __init__(self, key: str, branch: Branch, description: str, request: Request) -> None:
        self._key, self._branch, self._request = key, branch, request
        self._description = description
        self._words = dict.fromkeys(stems(description), 0.35) | dict.fromkeys(stems(key), 1.5)
        seen: Counter[str] = Counter()
        self._candidates = []
        for candidate in self._find():
            self._candidates.append(candidate._replace(rank=seen[candidate.text]))
            seen[candidate.text] += 1

    @property
    def is_spoken_of(self) -> bool:
        """Whether the request seems to give it, should it be optional."""
        default = _spell(self._branch.get("default")).lower()
        return any(one.mention and one.fit >= 1.4 and one.text.lower() != default for one in self._candidates)

    def best(self, partial: str, written: Values, previous_item: str = "") -> tuple[str, float] | None:
        """A value that starts so, and the chance that it is right."""
        if previous_item and (item := self.next_item(previous_item)) and item.startswith(partial):
            return item, 0.85
        uses = Counter(value for _, value in written)
        ranked = [
            (one.fit - (1.6 if uses[one.text] > one.rank and one.mention else 0) - 0.01 * order, one.text)
            for order, one in enumerate(self._candidates)
            if one.text.startswith(partial)
        ]
        ranked += [(0.6, value) for key, value in written[::-1] if key == self._key and value.startswith(partial)][:1]
        if not ranked:
            return None
        fit, text = max(ranked)
        rival = max((other for other, spelling in ranked if spelling != text), default=fit - 1)
        return text, min(max(0.35 + 0.12 * fit + 0.15 * min(fit - rival, 1.5) + 0.3 * bool(partial), 0.15), 0.9)

    def next_item(self, previous: str) -> str | None:
        """What the request lists right after that."""
        mentions = [one.mention for one in self._candidates if one.mention]
        for before in (mention for mention in mentions if mention.text == previous):
            for after in (mention for mention in mentions if before.end <= mention.start < before.end + _LONGEST_GAP):
                if _GAP_IN_A_LIST.fullmatch(self._request.text, before.end, after.start):
                    return after.text
        return None

    def _find(self) -> list[Candidate]:
        branch, request, kind = self._branch, self._request, self._branch.get("type", "string")
        default = [Candidate(_spell(branch["default"]), 0.1)] if branch.get("default") is not None else []
        if kind == "boolean":
            return [Candidate("true", 0.5), Candidate("false", 0)]
        if choices := list(map(_spell, branch.get("enum", ())))[:64]:
            spoken = [self._scored(one, 2) for choice in choices for one in request.find(choice)]
            return sorted(spoken, key=_place) + default + [Candidate(choice, -0.5) for choice in choices]
        if kind in ("integer", "number"):
            return [self._number(one, kind) for one in request.numbers] + default
        is_date = "date" in self._words or branch.get("format") == "date"
        found = [self._scored(one, 1.5 if is_date else -1) for one in request.dates]
        found += [self._scored(one, 0.3) for one in request.names]
        found += [self._scored(one, -0.5) for one in request.numbers]
        examples = _EXAMPLE.findall(self._description)
        found += [self._scored(one, 1.5) for example in examples for one in request.find(example)]
        return sorted(found, key=_place) + default

    def _number(self, mention: Mention, kind: str) -> Candidate:
        text = mention.text.removesuffix("%")
        if text != mention.text and kind == "number" and "perce" not in self._words:
            text = f"{float(text) / 100:g}"
        return self._scored(mention._replace(text=text), -1 if kind == "integer" and "." in text else 0.5)

    def _scored(self, mention: Mention, base: float) -> Candidate:
        fit = sum(weight * self._words.get(stem, 0) for stem, weight in mention.near.items())
        return Candidate(mention.text, base + min(fit, 2), mention)


def _place(candidate: Candidate) -> int:
    return candidate.mention.start if candidate.mention else 0


def _spell(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)

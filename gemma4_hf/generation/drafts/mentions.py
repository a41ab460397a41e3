"""What a request mentions that could be a value: numbers, dates, names, and anything in quotes."""

import calendar
import re
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
_MONTH = rf"(?i:(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?)"
_ORDINAL = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_DATES = [
    re.compile(rf"\b{one} {other},? (?P<year>\d{{4}})") for one, other in ((_MONTH, _ORDINAL), (_ORDINAL, _MONTH))
]
_QUOTED = re.compile(r"""(?<!\w)(?:`([^`\n]{1,150})`|"([^"\n]{1,80})"|'([^'\n]{1,80})')(?!\w)""")
_NAME = re.compile(r"(?<=[\w,] )[A-Z][\w&'-]*\w(?: [A-Z][\w&-]*)*(?:, [A-Z]{2}\b)?")
_CODE = re.compile(r"(?<![\w/.-])[\w~/.-]*\w(?:://|[/_@.-])[\w/@.?=&-]*\w")  # paths, addresses, identifiers
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3}(?!\d))*(?:\.\d+)?(%?)")
_WORD = re.compile(r"[A-Z]?[^\W\dA-Z_]+|[A-Z]+(?![a-z])")
_STEM = 5
_NEAR = 3  # words on each side
_MOST = 48  # of each kind


class Mention(NamedTuple):
    text: str
    start: int
    end: int
    near: dict[str, float]  # the words around it, by how close they are


def stems(text: str) -> list[str]:
    return [word.lower().removesuffix("s")[:_STEM] for word in _WORD.findall(text) if len(word) > 2]


class Request:
    def __init__(self, text: str) -> None:
        self.text, self.lower = text, text.lower()
        words = [(found.start(), stem) for found in _WORD.finditer(text) for stem in stems(found[0])]
        self._starts, self._stems = [start for start, _ in words], [stem for _, stem in words]
        self.stems = set(self._stems)
        self.dates = list(self._dates())
        self.numbers = [number for number in self._numbers() if not self._is_within(number, self.dates)][-_MOST:]
        quoted = [self.mention(found[0][1:-1], *found.span()) for found in _QUOTED.finditer(text)]
        others = (
            self.mention(found[0], *found.span()) for pattern in (_CODE, _NAME) for found in pattern.finditer(text)
        )
        loose = [
            one for one in others if not self._is_within(one, quoted + self.dates) and not _NUMBER.fullmatch(one.text)
        ]
        self.names = sorted(quoted + loose, key=lambda one: one.start)[-_MOST:]

    def mention(self, text: str, start: int, end: int) -> Mention:
        first, after = bisect_left(self._starts, start), bisect_left(self._starts, end)
        near = dict.fromkeys(self._stems[first:after], 0.5)
        for distance in reversed(range(_NEAR)):
            for index in (after + distance, first - 1 - distance):
                if 0 <= index < len(self._stems):
                    near[self._stems[index]] = 1 / (1 + distance)
        return Mention(text, start, end, near)

    def find(self, value: str) -> list[Mention]:
        """Where a known value, such as one of an enum, is spoken of."""
        spoken = re.escape(value.lower().replace("_", " "))
        is_there = value and value.lower().replace("_", " ") in self.lower
        places = re.finditer(rf"(?<!\w){spoken}(?!\w\w)", self.lower) if is_there else ()
        return [self.mention(value, *place.span()) for place in places][:8]

    def _numbers(self) -> Iterator[Mention]:
        for found in _NUMBER.finditer(self.text):
            yield self.mention(found[0].replace(",", ""), *found.span())

    def _dates(self) -> Iterator[Mention]:
        for found in (found for pattern in _DATES for found in pattern.finditer(self.text)):
            day = f"{found['year']}-{_MONTHS[found['month'].lower()]:02}-{found['day']:0>2}"
            yield self.mention(day, *found.span())

    @staticmethod
    def _is_within(inner: Mention, others: list[Mention]) -> bool:
        return any(other.start <= inner.start and inner.end <= other.end for other in others)

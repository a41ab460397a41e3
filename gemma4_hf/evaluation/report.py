"""The verdicts of a run, in format version 1, and how they are summed up and compared."""

import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..core.errors import UserError
from ..core.types import Json, JsonObject
from ..display.documents import Bar, Block, Cases, Chart, Document, Grid, Heading
from ..display.text import to_json
from ..files.records import json_line, open_text, read_records
from .verdicts import RIGHT, VERDICTS

VERSION = 1
_FIELDS = {
    **dict.fromkeys(("row", "message", "prompt_tokens", "completion_tokens"), int),
    **dict.fromkeys(("total_turns", "rows_left_out", "turns_left_out"), int),
    **dict.fromkeys(("verdict", "key", "id", "category", "model", "question", "content", "error", "raw"), str),
    **dict.fromkeys(("expected_content", "expected_calls", "tool_calls", "invalid_calls"), str),
}
_Z = 1.959964  # 95% of a normal distribution is within this many deviations
_MOST_CASES, _MOST_GROUPS, _LONGEST = 20, 30, 400


class Report(Document):
    """What `evaluate` found. Print it, or leave it last in a notebook's cell.

    `turns` has a dict for each turn, as in a row of the output of `gemma4-hf eval`.
    """

    def __init__(self, turns: list[JsonObject]) -> None:
        self.turns = turns
        self._name = turns[0]["model"]

    @property
    def accuracy(self) -> float:
        """The share of the turns that are right, from 0 to 1."""
        return _right(self.turns) / len(self.turns)

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval for the accuracy."""
        share, count = self.accuracy, len(self.turns)
        middle, scale = share + _Z**2 / (2 * count), 1 + _Z**2 / count
        half = _Z * math.sqrt(share * (1 - share) / count + _Z**2 / (4 * count**2))
        return max(min((middle - half) / scale, share), 0.0), min(max((middle + half) / scale, share), 1.0)

    @property
    def verdicts(self) -> dict[str, int]:
        """How many turns got each verdict, for those that occur."""
        counts = Counter(turn["verdict"] for turn in self.turns)
        return {verdict: counts[verdict] for verdict in VERDICTS if counts[verdict]}

    def compare(self, other: "Report") -> "Comparison":
        """This run beside another on the same turns. The result has `gained`, `lost` and `p_value`."""
        return Comparison(self, other)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as `gemma4-hf eval` does, for `gemma4-hf compare` or `Report.load`."""
        Path(path).write_bytes(b"".join(map(json_line, self.turns)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Report":
        """Read the output of `gemma4-hf eval`, or of `save`."""
        turns = []
        with open_text(Path(path)) as file:
            for record in read_records(file):
                if flaw := record.error or _find_flaw(record.value):
                    raise UserError(f"{path}, line {record.line}: {flaw}. Pass the output of a finished eval.")
                turns.append(record.value)
        if not turns:
            raise UserError(f"{path} has no rows. Pass the output of a finished eval.")
        if len({(turn["row"], turn["message"], turn["key"]) for turn in turns}) < len(turns):
            raise UserError(f"{path} has a turn twice. Pass the output of one eval.")
        report = cls(turns)
        report._name = str(path)
        return report

    def _blocks(self) -> Iterator[Block]:
        turns = self.turns
        yield Heading(f"{self._name}: {self._score()}")
        yield from self._caveats()
        counts = self.verdicts.items()
        yield Chart([Bar(_words(name), count / len(turns), f"{count:,}", name == RIGHT) for name, count in counts])
        for title, groups in (("Expected tool", _by_tool(turns)), ("Category", _by_category(turns))):
            if groups:
                yield from self._grid(title, groups)
        repairs = Counter(name for turn in turns for call in json.loads(turn["tool_calls"]) for name in call["repairs"])
        yield f"Repairs: {', '.join(f'{name} {count:,}' for name, count in repairs.most_common()) or 'none'}."
        yield f"Tokens: {self._sum('prompt_tokens'):,} in prompts and {self._sum('completion_tokens'):,} written."
        yield f"Time: {self._sum('seconds'):,.1f} s, or {self._sum('seconds') / len(turns):,.2f} s a turn."
        wrong = [turn for turn in turns if turn["verdict"] != RIGHT]
        yield from _cases("Wrong turns", [(turn, {"written": turn}) for turn in wrong])

    def _score(self) -> str:
        low, high = self.interval
        count = f"{_right(self.turns):,} of {len(self.turns):,} turns"
        return f"{self.accuracy:.1%} right ({count}; 95% interval {low:.1%} to {high:.1%})"

    def _sum(self, field: str) -> float:
        total: float = sum(turn[field] for turn in self.turns)
        return total

    def _caveats(self) -> Iterator[str]:
        last = max(self.turns, key=lambda turn: turn["total_turns"])
        if len(self.turns) < last["total_turns"]:
            yield f"This run is unfinished: it has {len(self.turns):,} of its {last['total_turns']:,} turns."
        if last["rows_left_out"]:
            yield f"Conversations that are left out: {last['rows_left_out']:,}."
        if last["turns_left_out"]:
            yield f"Turns that are left out, since the row's own call doesn't fit its tool: {last['turns_left_out']:,}."

    def _grid(self, title: str, groups: dict[str, list[JsonObject]]) -> Iterator[Block]:
        wrong = [verdict for verdict in self.verdicts if verdict != RIGHT]
        rows = []
        for name, turns in sorted(groups.items(), key=lambda item: (_right(item[1]) - len(item[1]), item[0])):
            counts = Counter(turn["verdict"] for turn in turns)
            rows.append([name, f"{len(turns):,}", _share(turns), *(f"{counts[verdict]:,}" for verdict in wrong)])
        yield Grid([title, "turns", "right", *map(_words, wrong)], rows[:_MOST_GROUPS])
        if len(rows) > _MOST_GROUPS:
            yield f"And {len(rows) - _MOST_GROUPS:,} more, with no more wrong turns than these."


class Comparison(Document):
    """`gained` and `lost` are the pairs of turns that only the second run, and only the first, got right."""

    def __init__(self, first: Report, second: Report) -> None:
        self._reports = first, second
        waiting = defaultdict(list)
        for turn in second.turns:
            waiting[turn["key"]].append(turn)
        self._pairs = [(turn, waiting[turn["key"]].pop(0)) for turn in first.turns if waiting[turn["key"]]]
        if not self._pairs:
            raise UserError("The two runs have no turn in common. Run both on the same conversations.")
        self.gained = [(a, b) for a, b in self._pairs if a["verdict"] != RIGHT == b["verdict"]]
        self.lost = [(a, b) for a, b in self._pairs if a["verdict"] == RIGHT != b["verdict"]]

    @property
    def p_value(self) -> float:
        """McNemar's exact test: the chance of so uneven a split of the changed turns, if neither run is better."""
        changed, ways, tail = len(self.gained) + len(self.lost), 1, 0
        for fewer in range(min(len(self.gained), len(self.lost)) + 1):
            tail += ways
            ways = ways * (changed - fewer) // (fewer + 1)
        return min(2 * tail / (1 << changed), 1.0)

    def _blocks(self) -> Iterator[Block]:
        gained, lost, p_value = len(self.gained), len(self.lost), self.p_value
        chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
        finding = f"{'B' if gained > lost else 'A'} is better, by more than chance"
        yield Heading(f"{finding if p_value < 0.05 else 'The difference may be chance'} ({chance})")
        yield f"Of {len(self._pairs):,} turns, {gained:,} became right in B, and {lost:,} became wrong."
        shared = {"A": Report([a for a, _ in self._pairs]), "B": Report([b for _, b in self._pairs])}
        for (letter, part), whole in zip(shared.items(), self._reports, strict=True):
            yield f"{letter} is {whole._name}: {part._score()}."
            yield from whole._caveats()
            if others := len(whole.turns) - len(part.turns):
                yield f"Turns that only {letter} has, which are not compared: {others:,}."
        yield Chart([Bar(letter, part.accuracy, f"{part.accuracy:.1%}", True) for letter, part in shared.items()])
        a, b = shared.values()
        rows = [[_words(name), *(f"{one.verdicts.get(name, 0):,}" for one in (a, b))] for name in VERDICTS]
        spent = [
            ["tokens written", *(f"{one._sum('completion_tokens'):,}" for one in (a, b))],
            ["seconds", *(f"{one._sum('seconds'):,.1f}" for one in (a, b))],
        ]
        yield Grid(["", "A", "B"], [row for row in rows if row[1:] != ["0", "0"]] + spent)
        categories = defaultdict(list)
        for pair in self._pairs:
            categories[pair[0]["category"]].append(pair)
        if any(categories):
            rows = [
                [name or "(none)", f"{len(pairs):,}", *map(_share, zip(*pairs, strict=True))]
                for name, pairs in categories.items()
            ]
            yield Grid(["Category", "turns", "A", "B"], sorted(rows))
        for title, pairs in (("Became wrong in B", self.lost), ("Became right in B", self.gained)):
            yield from _cases(title, [(one, {"A": one, "B": other}) for one, other in pairs])


def _find_flaw(turn: Json) -> str | None:
    if not isinstance(turn, dict) or "verdict" not in turn:
        return "it has no verdict"
    if turn.get("format_version") != VERSION:
        return f"it has format version {turn.get('format_version')!r}, and this release reads {VERSION}"
    for field, kind in {**_FIELDS, "seconds": int | float}.items():
        if not isinstance(turn.get(field), kind):
            return f"its {field!r} is missing or has been changed"
    try:
        _describe_written(turn), _describe_calls(turn["expected_calls"])
        [list(call["repairs"]) for call in json.loads(turn["tool_calls"])]
    except (ValueError, TypeError, KeyError, AttributeError):
        return "its calls have been changed"
    return None if turn["verdict"] in VERDICTS else f"{turn['verdict']!r} is no verdict"


def _right(turns: Iterable[JsonObject]) -> int:
    return sum(turn["verdict"] == RIGHT for turn in turns)


def _share(turns: Sequence[JsonObject]) -> str:
    return f"{_right(turns) / len(turns):.0%}"


def _words(verdict: str) -> str:
    return verdict.replace("_", " ")


def _by_tool(turns: list[JsonObject]) -> dict[str, list[JsonObject]]:
    """A turn that expects several tools counts under each."""
    groups = defaultdict(list)
    for turn in turns:
        for name in {call["name"] for call in json.loads(turn["expected_calls"])} or {"(no call)"}:
            groups[name].append(turn)
    return groups


def _by_category(turns: list[JsonObject]) -> dict[str, list[JsonObject]]:
    groups = defaultdict(list)
    for turn in turns if any(turn["category"] for turn in turns) else ():
        groups[turn["category"] or "(none)"].append(turn)
    return groups


def _cases(title: str, cases: list[tuple[JsonObject, dict[str, JsonObject]]]) -> Iterator[Block]:
    """Each has a turn, and the runs' turns to show beside what it expects, by label."""
    if not cases:
        return
    yield Heading(f"{title}: {len(cases):,}" + (f", of which the first {_MOST_CASES}" if cases[_MOST_CASES:] else ""))
    shown = []
    for turn, runs in cases[:_MOST_CASES]:
        row = f"Row {turn['row']}" + (f" ({_short(turn['id'])})" if turn["id"] else "")
        verdicts = ", then ".join(_words(run["verdict"]) for run in runs.values())
        texts = {
            "asked": turn["question"],
            "expected": _describe_calls(turn["expected_calls"]) or f"no call: {turn['expected_content']}".rstrip(": "),
            **{label: _describe_written(run) for label, run in runs.items()},
        }
        shown.append(
            (f"{row}, messages[{turn['message']}]: {verdicts}", {key: _short(text) for key, text in texts.items()})
        )
    yield Cases(shown)


def _describe_calls(calls: str) -> str:
    return "\n".join(f"{call['name']} {to_json(dict(sorted(call['arguments'].items())))}" for call in json.loads(calls))


def _describe_written(turn: JsonObject) -> str:
    invalid = [f"{call['raw']}\n({call['reason']})" for call in json.loads(turn["invalid_calls"])]
    calls = "\n".join(filter(None, [_describe_calls(turn["tool_calls"]), *invalid]))
    return str(turn["error"] or calls or turn["content"] or turn["raw"])


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2]} … {text[-_LONGEST // 2 :]}"

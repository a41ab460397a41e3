"""Backticks and quotes that stand where a string's delimiter belongs.

The one rule: a look-alike with no partner earlier in the string is the closer. Backticks pair with a run of the same
length, as in Markdown, and quotes with one of the same kind.
"""

import re
from collections import Counter

CHARACTERS = "`\"'\\“”’"  # noqa: RUF001
# Each alternative begins with a plain character, which lets `re` skip over other text several times as fast.
RUN = r"""``*|\\""*|""*|'|“|”|’"""  # noqa: RUF001
Counts = Counter[str]

run_at = re.compile(RUN).match
_all_runs = re.compile(RUN).findall
_APOSTROPHES = ("'", "’")  # noqa: RUF001
# Where these end the text before a run, the run may just as well belong to the value.
_is_before_empty_string = re.compile(r"[ =(,:\[{][rbf]?\Z").search
_is_before_docstring_end = re.compile(r"\n[ \t]+\Z").search
_is_in_a_path = re.compile(r"(?: |[\\:]\S*)\Z").search
_CONTEXT = 80


def count(text: str, counts: Counts) -> None:
    for run, times in Counter(_all_runs(text)).items():
        for kind in _kinds(run):
            counts[kind] += times


def has_partner(run: str, counts: Counts) -> bool:
    """`counts` has the kinds that come before it."""
    # Apostrophes come alone in prose, so only a first one says anything.
    return counts[run] > 0 if run in _APOSTROPHES else _are_even(_kinds(run), counts, _kinds(run))


def is_last_and_alone(text: str, run: str, end: int) -> bool:
    """Whether the run that ends there has no partner, before it or after."""
    return run not in text[end:] and _all_runs(text).count(run) % 2 == 1


def closer_of(run: re.Match[str], counts: Counts) -> str | None:
    """The end of an unpartnered run that stands for the delimiter, or None if there are two readings."""
    written, before = run[0], run.string[max(run.start() - _CONTEXT, 0) : run.start()]
    if written == "“" or before.endswith("<|"):
        return None
    if written == '\\"':
        return None if _is_in_a_path(before) else written
    if written == '"""' and not counts['"""'] % 2:
        return None if _is_before_empty_string(before) or _is_before_docstring_end(before) else written
    closers = [closer for closer in {written[-1], '"""'} if written.endswith(closer)]
    fitting = [closer for closer in closers if _leaves_pairs(written.removesuffix(closer), closer, counts)]
    return fitting[0] if len(fitting) == 1 else None


def ends_unpartnered(text: str) -> bool:
    last = _all_runs(text)[-1:] if text.endswith(tuple(CHARACTERS)) else None
    if not (last and text.endswith(last[0])):
        return False
    count(text.removesuffix(last[0]), counts := Counts())
    return not has_partner(last[0], counts)


def has_lone_backtick(text: str) -> bool:
    return _all_runs(text).count("`") % 2 == 1


def _leaves_pairs(rest: str, closer: str, counts: Counts) -> bool:
    kinds = _kinds(rest) if rest.strip("\\") else []
    return _are_even([*kinds, *_kinds(closer)], counts, kinds)


def _are_even(kinds: list[str], counts: Counts, added: list[str]) -> bool:
    return not any((counts[kind] + added.count(kind)) % 2 for kind in set(kinds))


def _kinds(run: str) -> list[str]:
    if run.startswith("\\"):
        return ['\\"', *(_kinds(run[2:]) if run[2:] else [])]
    if run.startswith('"'):
        return ['"""'] * (len(run) // 3) + ['"'] * (len(run) % 3)
    return ["”" if run == "“" else run]

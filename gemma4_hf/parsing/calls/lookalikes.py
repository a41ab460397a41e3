"""Backticks and quotes that stand where a string's delimiter belongs.

In §x = 1`,path:§ the backtick is a *possible closer*: it has no partner earlier in the string, and what follows it
looks like more of the call. Backticks pair with a run of the same length, as in Markdown, and quotes with one of the
same kind. This file only finds such places. Whether a string did end at one is for `recovery` to say.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ..markers import CALL_END

CHARACTERS = "`\"'\\“”’"  # noqa: RUF001
WINDOW = 256  # characters after a closer, within which it shows what follows
GAP = r"\s{0,8}"
KEY = rf"[^\s,:{{}}\[\]()<>={re.escape(CHARACTERS)}]{{1,64}}"
# Each alternative begins with a plain character, which lets `re` skip over other text several times as fast. None
# matches from the middle of a run, or a long one would take quadratic time.
_RUN = r"""`(?<!``)`*|\\""*|"(?<!"")"*|'|“|”|’"""  # noqa: RUF001
MAY_CLOSE = re.compile(rf"(?:{_RUN})(?={GAP}[,\]}}])")
Counts = Counter[str]

# What may follow a closer: brackets that close, a comma, brackets that open, and then a key or a list's next item.
_CLOSING, _OPENING = r"[\s\]}]{0,32}", r"[\s\[{]{0,32}"
_LOOSE_KEY = r"""[^\s,:={}"'`][^\n,:={}"'`]{0,63}"""
_next_key = re.compile(rf"""{_CLOSING},{_OPENING}["'`]?({_LOOSE_KEY})["'`]?{GAP}[:=]{GAP}\\?(.?)""").match
_next_item = re.compile(rf"({_CLOSING}),{_OPENING}(?:[{re.escape(CHARACTERS)}]|[\w.+-]{{1,32}}{GAP}[,\]]|\Z)").match
_call_ends = re.compile(rf"{_CLOSING},?{_CLOSING}{re.escape(CALL_END)}\s*\Z").match
_is_undecided = re.compile(rf"{_CLOSING}(?:,{_CLOSING}|,{_OPENING}[^\n,:=]{{0,66}}{GAP})?\Z").match
_key_at_end = re.compile(rf",{GAP}{KEY}:{GAP}\Z").search
_may_hold_argument = re.compile(rf",(?<=[{re.escape(CHARACTERS)}],){KEY}:").search
_exact_key = re.compile(rf',({KEY}):(?:\\(?="))?(.?)', re.DOTALL).match

run_at = re.compile(_RUN).match
# Where a delimiter is missing, these may have been meant as one, or may be the text's own.
has_broken_delimiter = re.compile(r"""<\|["'`]|["'`]\|>|\|"\|""").search
opens_with_odd_quote = re.compile(r"""[“‘«]|\\"|[rbf]["']""").match  # noqa: RUF001
_all_runs = re.compile(_RUN).findall
_APOSTROPHES = ("'", "’")  # noqa: RUF001
# Where these end the text before a run, the run may just as well belong to the value.
_is_before_empty_string = re.compile(r"[ =(,:\[{][rbf]?\Z").search
_is_before_docstring_end = re.compile(r"\n[ \t]+\Z").search
_is_in_a_path = re.compile(r"(?: |[\\:]\S*)\Z").search
_CONTEXT = 80


class Closer(NamedTuple):
    written: str | None  # None if it is unclear how much of the look-alike belongs to the value
    end: int
    key: str | None  # that follows it
    opener: str  # the first character of that key's value


def closers(text: str, in_list: bool, is_last: bool = False) -> Iterator[Closer]:
    """The possible closers in a string, which `is_last` if it runs to the end of the output."""
    counts = Counts()
    for run in _unpartnered(text, counts):
        end = run.end()
        key, item = _next_key(text, end), _next_item(text, end)
        if key or (item and (in_list or item[1].strip())) or (is_last and _call_ends(text, end)):
            is_on_its_line = not text[end : end + 9].lstrip(" \t")[0].isspace()
            written = _closer_of(run, counts) if is_on_its_line else None
            yield Closer(written, end, key[1].rstrip(), key[2]) if key else Closer(written, end, None, "")


def first_possible(text: str, counts: Counts) -> int:
    """For a string that is still being written: where its first closer may be, or else its length."""
    for run in _unpartnered(text, counts.copy()):
        if any(follows(text, run.end()) for follows in (_is_undecided, _next_key, _next_item, _call_ends)):
            return run.start()
    return len(text)


def may_have_slipped(text: str, in_list: bool) -> bool:
    """Whether a repair could end this string before the delimiter that follows it."""
    return any(closers(text, in_list)) or (not in_list and bool(ends_in_key(text)))


def swallowed_keys(text: str) -> Iterator[tuple[str, bool]]:
    """Arguments in Gemma's exact spelling, as in x`,key:`y. Gives each key, and whether the string ends with it."""
    if not _may_hold_argument(text):
        return
    last = {}
    for run in _unpartnered(text, Counts()):
        if (found := _exact_key(text, run.end())) and found[2] in ("", run[0][-1]):
            last[found[2]] = found
    for opener, found in last.items():
        # A swallowed value is closed by the string's delimiter. One that closes itself is the text's own.
        if not any(run[0][-1] == opener for run in _unpartnered(text[found.end() :], Counts())):
            yield found[1], not opener


def is_key_next(text: str, at: int) -> bool:
    return bool(_next_key(text, at))


def ends_in_key(text: str) -> re.Match[str] | None:
    """As `x,key:` does, where the delimiter that follows may really open the key's value."""
    return _key_at_end(text, len(text) - WINDOW) if text.rstrip().endswith(":") else None


def _unpartnered(text: str, counts: Counts) -> Iterator[re.Match[str]]:
    """The look-alikes before a comma or a bracket. `counts` is kept up to date with what comes before each."""
    counted = 0
    for run in MAY_CLOSE.finditer(text):
        count(text[counted : run.start()], counts)
        counted = run.start()
        if not _has_partner(run[0], counts):
            yield run


def count(text: str, counts: Counts) -> None:
    for run, times in Counter(_all_runs(text)).items():
        for kind in _kinds(run):
            counts[kind] += times


def _has_partner(run: str, counts: Counts) -> bool:
    """`counts` has the kinds that come before it."""
    # Apostrophes come alone in prose, so only a first one says anything.
    return counts[run] > 0 if run in _APOSTROPHES else _are_even(_kinds(run), counts, _kinds(run))


def _closer_of(run: re.Match[str], counts: Counts) -> str | None:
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
    if not fitting and written.endswith("```") and _leaves_pairs(written[:-3], "```", counts):
        return "```"
    return fitting[0] if len(fitting) == 1 else None


def ends_unpartnered(text: str) -> bool:
    last = _all_runs(text)[-1:] if text.endswith(tuple(CHARACTERS)) else None
    if not (last and text.endswith(last[0])):
        return False
    count(text.removesuffix(last[0]), counts := Counts())
    return not _has_partner(last[0], counts)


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

"""A file with no header, in which each line is a prompt."""

import csv
from collections.abc import Iterable, Iterator

from .files import NOT_UNICODE, Record, has_bad_bytes

_WORDS_OF_A_SENTENCE = 4


def is_list(start: list[str], is_table_file: bool) -> bool:
    """Going by its first lines. A table with an unexpected header must be reported, and not read as a list."""
    lines = [line.strip() for line in start if line.strip()]
    for delimiter in ",;\t|":
        rows = list(csv.reader(lines, delimiter=delimiter))
        is_regular = len(rows) > 1 and len(rows[0]) > 1 and len(set(map(len, rows))) == 1
        has_names = len(rows[0]) > 1 and not any(map(_is_sentence, rows[0]))
        if (is_regular and (delimiter == "\t" or has_names)) or (is_table_file and (is_regular or has_names)):
            return False
    return not is_table_file or _is_sentence(lines[0].strip('"'))


def _is_sentence(text: str) -> bool:
    return len(text.split()) >= _WORDS_OF_A_SENTENCE or text.rstrip().endswith(tuple(".?!。？！"))  # noqa: RUF001


def read_list(lines: Iterable[str], first_line: int, field: str) -> Iterator[Record]:
    for number, line in enumerate(lines, first_line):
        if has_bad_bytes(line):
            yield Record(number, error=NOT_UNICODE)
        elif text := line.strip(" \t\n\xa0\x1a\ufeff"):
            yield Record(number, {field: text}, cells={field: text})

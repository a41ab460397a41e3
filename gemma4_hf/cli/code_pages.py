"""The encoding of a file that a spreadsheet saved."""

import codecs
import json
import re
from functools import partial
from pathlib import Path

from .errors import UserError, report

_BLOCK = 1 << 20
_WESTERN = "cp1252"
# What another code page looks like when it is read as the Western one: whole words of accents, or a capital or a symbol
# inside a word.
_GARBLED = re.compile("[^\\x00-\\x7f\\xa0]{4}|[a-z][ŽŠŒŸÀ-Þ]|[a-zA-Z][‚ƒ„†‡ˆ‰‹˜›¡-©«-¬¯¶¸¹¼-¿³][a-z]|\\ufffd")  # noqa: RUF001


def find_encoding(path: Path) -> str:
    with path.open("rb") as file:
        if (unicode := json.detect_encoding(file.read(4))) != "utf-8":
            return unicode
        file.seek(0)
        good = bad = 0
        for text in codecs.iterdecode(iter(partial(file.read, _BLOCK), b""), "utf-8", "replace"):
            bad += text.count("\ufffd")
            good += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
        if good >= bad:  # the rows that have a bad byte are reported
            return "utf-8"
        file.seek(0)
        for text in codecs.iterdecode(iter(partial(file.read, _BLOCK), b""), _WESTERN, "replace"):
            if found := _GARBLED.search(text):
                raise UserError(
                    f"{path} isn't UTF-8, and its code page is unclear: as {_WESTERN} it has {found[0]!r}. "
                    "Save it as UTF-8, or name its encoding, as in --encoding cp1251."
                )
    report(f"{path} isn't UTF-8, so it is read as {_WESTERN} (Western European). For another, pass --encoding.")
    return _WESTERN

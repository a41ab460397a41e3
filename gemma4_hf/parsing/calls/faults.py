"""The two outcomes for a malformed call, a named repair or `Malformed`, and how a step signals them."""

import re
from collections.abc import Callable
from typing import Optional

# Each has a row in docs/format.md. The names are stored in users' files, so they never change.
QUOTES = "quotes"
PARENTHESES = "parentheses"
EQUALS_SIGN = "equals_sign"
EXTRA_BRACES = "extra_braces"
PYTHON_LITERAL = "python_literal"
BARE_STRING = "bare_string"
MISSING_OPEN_DELIMITER = "missing_open_delimiter"
MISSING_CLOSE_DELIMITER = "missing_close_delimiter"
LOOKALIKE_DELIMITER = "lookalike_delimiter"
STRAY_QUOTE = "stray_quote"
MISSING_COMMA = "missing_comma"
TRAILING_COMMA = "trailing_comma"
REPEATED_KEY = "repeated_key"
MISSING_BRACE = "missing_brace"
MISSING_CLOSE_MARKER = "missing_close_marker"
CALL_PREFIX = "call_prefix"
MISSING_OPEN_MARKER = "missing_open_marker"
SCHEMA_STRING = "schema_string"
SCHEMA_SCALAR = "schema_scalar"
SCHEMA_LIST = "schema_list"
SCHEMA_ITEM = "schema_item"

# A call is read in steps. Each takes a *mark* (punctuation or a marker) with the *word* before it,
# and returns the step for the next mark, or None when the call is over.
ParseStep = Callable[[str, str], Optional["ParseStep"]]
MARK = re.compile(r"""([][{}(),:="'`\\])""")
split_at_marks = MARK.split


class Malformed(Exception):
    """The call has no certain reading. `inside` is the quote or delimiter of a string open before the current mark.

    The `reason` goes back to the model, which copies the slips it sees. So it never quotes the call.
    """

    def __init__(self, reason: str, inside: str | None = None) -> None:
        self.reason = reason
        self.inside = inside


class StrayDelimiter(Malformed):
    def __init__(self, inside: str | None = None) -> None:
        advice = "write one before and one after each string, and none inside it"
        super().__init__(f"a string delimiter is missing or out of place; {advice}", inside)


class Reread(Exception):
    """Words and marks that were held back or misread, up to the current mark, are to be read from this step."""

    def __init__(self, step: ParseStep, parts: list[str]) -> None:
        self.step = step
        self.parts = parts

"""Mistakes that the user can mend, and how they are reported."""

import sys

from ..display.text import visible


class UserError(Exception):
    """Ends the command with one line, and no traceback."""


def report(message: object) -> None:
    print(visible(" ".join(str(message).split())), file=sys.stderr)


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)

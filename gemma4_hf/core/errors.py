"""A caller's mistakes, and how they are worded."""

from numbers import Integral


class UserError(ValueError):
    """A mistake in a file or an option. A command ends with its one line, and no traceback."""


class PromptTooLong(ValueError):
    """The prompt doesn't fit the model's context or `max_context_tokens`, even with all that can be left out gone."""


def check_count(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be {minimum} or more, not {value}.")
    return int(value)


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)

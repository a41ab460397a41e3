"""Reading messages and approvals. In a terminal a paste is one message, and can never answer a question."""

import os
import select
import sys

from prompt_toolkit import PromptSession
from prompt_toolkit.application import get_app
from prompt_toolkit.history import DummyHistory
from prompt_toolkit.input.typeahead import clear_typeahead
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.keys import Keys

_PASTE_GAP = 0.02  # seconds: no person types the next key as soon after Enter


class Keyboard:
    """With piped input, each line is a message or an answer, as a script expects."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdin.isatty()
        if self._is_terminal:
            self._messages: PromptSession[str] = PromptSession(key_bindings=_bindings(), prompt_continuation="     ")
            self._answers: PromptSession[str] = PromptSession(key_bindings=_bindings(), history=DummyHistory())

    def message(self, prompt: str) -> str:
        return self._messages.prompt(prompt) if self._is_terminal else input(prompt)

    def answer(self, question: str) -> str:
        if not self._is_terminal:
            return input(question)
        _drop_what_was_typed()
        clear_typeahead(self._answers.input)
        return self._answers.prompt(question, pre_run=_drop_what_was_typed)


def _bindings() -> KeyBindings:
    bindings = KeyBindings()

    @bindings.add("enter")
    @bindings.add("c-j")
    def send_unless_pasted(event: KeyPressEvent) -> None:
        """Most terminals mark a paste. In the others, it shows by the keys that are already waiting."""
        if _is_more_coming():
            event.current_buffer.insert_text("\n")
        else:
            event.current_buffer.validate_and_handle()

    @bindings.add("escape", "enter")
    def break_line(event: KeyPressEvent) -> None:
        event.current_buffer.insert_text("\n")

    return bindings


def _is_more_coming() -> bool:
    if any(press.key != Keys.CPRResponse for press in get_app().key_processor.input_queue):
        return True
    return os.name == "posix" and bool(select.select([sys.stdin], [], [], _PASTE_GAP)[0])


def _drop_what_was_typed() -> None:
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)

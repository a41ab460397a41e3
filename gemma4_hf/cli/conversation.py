"""`gemma4-hf demo` and `gemma4-hf chat`."""

from contextlib import suppress
from typing import Any

from ..chat.agent import Chat
from ..decoding.models import PromptTooLong
from ..demo import add, get_weather
from ..display.text import to_json, visible
from ..display.views import show
from ..parsing.reply import ToolCall
from .errors import first_line, report
from .loading import TOY, load_model

_TOY_NOTICE = (
    "This model is a toy: a tiny Gemma 4, trained only to fetch made-up weather and add two numbers.\n"
    "For a real one, pass --model google/gemma-4-E2B-it.\n"
)


def run_demo(question: str, model: str) -> None:
    chat = _open_chat(model, tools=[get_weather, add], thinking=True)
    print(f"you: {visible(question)}")
    show(chat.stream(question))


def run_chat(model: str, ask_first: bool, **options: Any) -> None:
    with suppress(ImportError):
        import readline  # noqa: F401 - gives input() editing and history
    chat = _open_chat(model, approve=_ask if ask_first else None, **options)
    print("Ctrl-C ends a turn. Ctrl-D or /exit ends the chat.")
    while True:
        try:
            question = input("you: ").strip()
            if question in ("/exit", "/quit"):
                return
            if question:
                with chat.stream(question) as events:
                    show(events)
        except EOFError:
            print()
            return
        except KeyboardInterrupt:
            print("\n(interrupted)")
        except (RuntimeError, PromptTooLong) as error:  # such as running out of memory: the conversation is still good
            report(f"The turn failed: {first_line(error)}")


def _open_chat(model: str, **options: Any) -> Chat:
    chat = Chat(*load_model(model), **options)
    if model == TOY:
        print(_TOY_NOTICE)
    return chat


def _ask(call: ToolCall) -> bool:
    try:
        return input(f"Run {call.name} {to_json(call.arguments)}? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False

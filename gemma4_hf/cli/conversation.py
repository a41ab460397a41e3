"""`gemma4-hf demo` and `gemma4-hf chat`."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from ..chat.agent import Chat
from ..core.errors import PromptTooLong, UserError, first_line
from ..core.types import Message
from ..demo import add, get_weather
from ..display.text import report, visible
from ..display.values import laid_out
from ..display.views import show
from ..files.records import open_text
from ..generation.options import SAMPLING, with_sampling
from ..loading.checkpoints import TOY
from ..parsing.reply import ToolCall, Usage
from ..prompts.history import read_history
from .keyboard import Keyboard
from .model_options import Checkpoint

_TOY_NOTICE = (
    "This model is a toy: a tiny Gemma 4, trained only to fetch made-up weather and add two numbers.\n"
    "For a real one, pass --model google/gemma-4-E2B-it.\n"
)
_HELP = """\
/save [FILE]  Save the chat, by default to chat.json. Go on from it with --resume FILE.
/think        Turn thinking on or off. /think on and /think off say which.
/tools        List the tools.
/clear        Start afresh, with the same system prompt and tools.
/exit         Leave, as Ctrl-D does.
Ctrl-C ends a turn, and Alt-Enter starts a new line. A paste is one message.
Before a tool runs: y runs it, a allows that tool from now on, and any other answer goes to the model as your reason."""
_command = re.compile(r"/([a-z]+)(?: +(.*))?").fullmatch


def run_demo(question: str, checkpoint: Checkpoint) -> None:
    chat = _open_chat(checkpoint, tools=[get_weather, add], thinking=True)
    print(f"you: {visible(question)}")
    show(chat.stream(question))


def _open_chat(checkpoint: Checkpoint, **options: Any) -> Chat:
    model, tokenizer, own = checkpoint.load()
    chat = Chat(model, tokenizer, **own, **options)
    if checkpoint.name == TOY:
        print(_TOY_NOTICE)
    return chat


class Conversation:
    def __init__(self, checkpoint: Checkpoint, asks_first: bool, saved: Path | None, **options: Any) -> None:
        messages = _read_saved(saved) if saved else []
        sampling, self._thinking = {name: options.pop(name) for name in SAMPLING}, options["thinking"]
        self._chat = _open_chat(
            checkpoint, approve=self._ask if asks_first else None, **with_sampling(options, sampling)
        )
        if self._chat.messages:  # --system takes the place of the saved one
            messages = [message for message in messages if message["role"] != "system"]
        self._chat.messages += messages
        self._keyboard = Keyboard()
        self._allowed: set[str] = set()
        self._own_files = [saved] if saved else []  # which may be overwritten

    def run(self) -> None:
        if self._own_files:
            print(f"Going on from {len(self._chat.messages)} saved messages.")
        print("/help lists the commands. Ctrl-C ends a turn, and Ctrl-D the chat.")
        while True:
            try:
                self._take(self._keyboard.message("you: ").strip())
            except EOFError:
                print()
                return
            except KeyboardInterrupt:
                print("\n(interrupted)")
            except (RuntimeError, PromptTooLong) as error:  # such as running out of memory: the chat is still good
                report(f"The turn failed: {first_line(error)}")

    def _take(self, text: str) -> None:
        match command.groups() if (command := _command(text)) else None:
            case ("exit" | "quit", None):
                raise EOFError
            case ("help", None):
                print(_HELP)
            case ("clear", None):
                self._chat.messages = [message for message in self._chat.messages if message["role"] == "system"]
                self._allowed.clear()
                print("The chat is empty again.")
            case ("save", name):
                self._save(Path(name).expanduser() if name else next(reversed(self._own_files), Path("chat.json")))
            case ("think", None | "on" | "off" as wish):
                self._thinking = not self._thinking if wish is None else wish == "on"
                print(f"Thinking is {'on' if self._thinking else 'off'}.")
            case ("think", _):
                report("Write /think, /think on or /think off.")
            case ("tools", None):
                listed = (f"{tool.name}: {next(iter(tool.description.splitlines()), '')}" for tool in self._chat.tools)
                print(visible("\n".join(listed)) or "There are no tools. Start with --tools or --mcp.")
            case (name, None):
                report(f"There is no command /{name}. /help lists them.")
            case _ if text:
                with self._chat.stream(text, thinking=self._thinking) as events:
                    show(events)
                print(_cost(events.reply.usage or Usage()))

    def _save(self, path: Path) -> None:
        if path.exists() and path.resolve() not in map(Path.resolve, self._own_files):
            return report(f"{path} exists, and is not this chat's. Save under another name: /save FILE")
        text, draft = json.dumps(self._chat.messages, ensure_ascii=False, indent=1), Path(f"{path}.part")
        try:
            draft.write_text(text, encoding="utf-8", errors="backslashreplace")
            draft.replace(path)  # so that a full disk doesn't cost the earlier copy
        except OSError as error:
            return report(f"Can't write {path}: {error.strerror}.")
        self._own_files.append(path)
        return print(visible(f"Saved. Go on from it with --resume {path}"))

    def _ask(self, call: ToolCall) -> bool | str:
        if call.name in self._allowed:
            return True
        # Shown again, since other calls and their results may have come in between.
        shown = "\n".join([f"{call.name} is about to run with:", *laid_out(call.arguments).split("\n")])
        print(shown.replace("\n", "\n  ").encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding))
        try:
            answer = self._keyboard.answer(f"Run {call.name}? (a allows it from now on) [y/N] ")
        except EOFError:
            return False
        if answer.strip().lower() in ("a", "always"):
            self._allowed.add(call.name)
        return call.name in self._allowed or answer


def _cost(usage: Usage) -> str:
    speed = f", {usage.completion_tokens / usage.seconds:.1f} tokens/s" if usage.seconds else ""
    return (
        f"({usage.prompt_tokens} prompt tokens, {usage.cached_tokens} cached; {usage.completion_tokens} written, "
        f"{usage.reasoning_tokens} thinking; {usage.seconds:.1f} s{speed})"
    )


def _read_saved(path: Path) -> list[Message]:
    with open_text(path) as file:
        text = file.read()
    try:
        messages: list[Message] = json.loads(text)
        if messages != []:
            read_history(messages)
    except (ValueError, TypeError) as error:
        raise UserError(f"{path} is not a saved chat ({first_line(error)}). Pass a file that /save wrote.") from None
    return messages

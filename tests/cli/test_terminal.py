"""`gemma4-hf chat`, with a person at a real terminal and with a script."""

import json
import os
import sys
from pathlib import Path

import pytest

CHAT = ["chat", "--model", "demo", "--tools", "tools.py", "--max-new-tokens", "40"]


def saved(role):
    return [one["content"] for one in json.loads(Path("chat.json").read_text()) if one["role"] == role]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_paste_is_one_message_and_answers_nothing(command):
    import pexpect

    environment = {**os.environ, "TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1", "OMP_NUM_THREADS": "1"}
    # The first turn starts only once keys have been typed ahead.
    slow = "import select; from gemma4_hf.cli import app, conversation as c; show, first = c.show, [[0]]\n"
    slow += "wait = lambda: first and select.select(first.pop(), [], [])\n"
    slow += "c.show = lambda events: (print('(busy)'), wait(), show(events))[-1]; app.main()"
    with pexpect.spawn(sys.executable, ["-c", slow, *CHAT], env=environment, encoding="utf-8", timeout=120) as chat:

        def after(text, keys):
            chat.expect_exact(text)
            chat.send(keys)

        after("you:", "What is 19 plus 23?\r")
        after("(busy)", "y\ry\r")
        after("[y/N]", "too dear\r")
        chat.expect_exact("too dear")
        after("you:", "\x1b[A\r")  # the history has the question, and not the answer
        after("[y/N]", "a\r")
        after("you:", "What is 2 plus 5?\r")
        chat.expect_exact("The sum is")
        after("you:", "/save\r")
        chat.expect_exact("Saved")
        assert "too dear" in saved("tool")[0]["error"] and saved("tool")[-2:] == [42, 7]
        for paste in ("\x1b[200~Hello!\ry\ry\x1b[201~\r", "Hello!\ry\ry\r"):
            after("you:", "/clear\r")
            chat.expect_exact("empty again")
            after("you:", paste)
            chat.expect_exact("(busy)")
            while chat.expect_exact(["you:", "[y/N]"]):
                chat.send("n\r")
            chat.send("/save\r")
            chat.expect_exact("Saved")
            assert saved("user") == ["Hello!\ny\ny"]


def test_commands_and_going_on_from_a_saved_chat(command):
    Path("notes.txt").write_text("mine")
    lines = "/help\nHello!\n/clear\n/nonsense\nWhat is 1 plus 2?\ny\n/save notes.txt\n/save\n"
    result = command(*CHAT, "--system", "Hi", "--temperature", 0, stdin=lines.encode())
    assert "--resume" in result.out and "no command /nonsense" in result.err and Path("notes.txt").read_text() == "mine"
    command(*CHAT, "--resume", "chat.json", "-y", stdin=b"Hello!\n/save\n")
    assert (saved("system"), saved("user")) == (["Hi"], ["What is 1 plus 2?", "Hello!"])
    assert "not a saved chat" in command(*CHAT, "--resume", "notes.txt").err


def test_the_cost_of_an_answer_and_the_commands_for_thinking_and_tools(command):
    before, after = command(*CHAT, stdin=b"/tools\nHello!\n/think\nHello!\n").out.split("tokens/s)")[:2]
    assert "add: Add two numbers." in before and "written, 0 thinking" in before
    assert "thinking:" in after and "written, 0 thinking" not in after

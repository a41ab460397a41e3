"""Waiting for a person, going on, and settings that change on the way."""

import json
from contextlib import suppress

import pytest

from gemma4_hf import Finish, Pause, ToolResult, build_prompt

from .support import ASK, results

BOTH = "⟦look{name:§a§}⟧⟦erase{name:§a§}⟧⟦look{name:§b§}⟧" + ASK


@pytest.fixture
def ran():
    return []


@pytest.fixture
def tools(ran):
    def look(name: str) -> str:
        ran.append(f"look {name}")
        return "there"

    def erase(name: str) -> str:
        ran.append(f"erase {name}")
        return "gone"

    return [look, erase]


def ask_before_erasing(call):
    if call.name == "erase":
        raise Pause
    return True


@pytest.fixture
def paused(scripted, tools):
    chat, script = scripted(BOTH, "Done.", tools=tools, approve=ask_before_erasing)
    assert chat.send("Tidy up.").finish_reason == "paused"
    return chat, script


def test_a_pause_holds_its_call_and_those_after_it(scripted, tools, ran):
    chat, _ = scripted(BOTH, tools=tools, approve=ask_before_erasing)
    *events, last = chat.stream("Tidy up.")
    assert isinstance(last, Finish) and last.reply.finish_reason == "paused"
    assert [event.result for event in events if isinstance(event, ToolResult)] == ["there"]
    assert (ran, chat.pending) == (["look a"], last.reply.tool_calls[1:])


def test_going_on_asks_again_and_runs_each_call_once(paused, ran):
    chat, _ = paused
    assert chat.send().finish_reason == "paused" and ran == ["look a"]
    asked = []
    chat.approve = lambda call: asked.append(call) or True
    waiting = chat.pending
    assert chat.send().content == "Done."
    assert (ran, asked, chat.pending) == (["look a", "erase a", "look b"], waiting, [])
    assert results(chat) == ["there", "gone", "there"] and "pending" not in json.dumps(chat.messages)


async def test_another_chat_goes_on_from_saved_messages(paused, scripted, tools, ran):
    chat, script = paused

    async def approve(call):
        return call.name == "erase" or "Not that one."

    later, later_script = scripted("Done.", tools=tools, approve=approve)
    later.messages = json.loads(json.dumps(chat.messages))
    assert later.pending == chat.pending
    assert (await later.asend()).content == "Done."
    assert ran == ["look a", "erase a"] and "Not that one." in results(later)[2]["error"]
    assert later_script.prompts[0][: len(script.prompts[0])] == script.prompts[0]


def test_a_chat_that_forgot_its_approve_runs_nothing(paused, scripted, tools, ran):
    later, _ = scripted("Done.", tools=tools)
    later.messages = paused[0].messages
    with pytest.raises(ValueError, match="has no approve"):
        later.send()
    assert ran == ["look a"] and len(later.pending) == 2


def test_a_new_message_refuses_the_calls_that_wait(paused, ran):
    chat, _ = paused
    assert chat.send("Never mind.").content == "Done."
    assert (ran, chat.pending) == (["look a"], [])
    assert ["did not approve" in result["error"] for result in results(chat)[1:]] == [True, True]


def test_a_message_that_fails_leaves_the_calls_waiting(paused):
    chat, script = paused
    before = json.dumps(chat.messages)
    script.waiting.clear()
    with pytest.raises(IndexError):
        chat.send("Never mind.")
    assert json.loads(before) == chat.messages


def test_calls_that_run_together_wait_together(scripted, tools, ran):
    chat, _ = scripted(BOTH, "Done.", tools=tools, approve=ask_before_erasing, concurrent_tools=True)
    chat.send("Tidy up.")
    assert (ran, len(chat.pending)) == ([], 3)
    chat.send(approve=lambda call: True)
    assert sorted(ran) == ["erase a", "look a", "look b"]


def test_a_chat_that_is_saved_inside_a_tool_never_runs_it_again(scripted, ran):
    saves = []

    def erase(name: str) -> None:
        ran.append(name)
        saves.append(json.dumps(chat.messages))

    chat, _ = scripted("⟦erase{name:§a§}⟧⟦erase{name:§b§}⟧" + ASK, "Done.", tools=[erase])
    chat.send("Tidy up.")
    ran.clear()
    later, _ = scripted("Done.", tools=[erase])
    later.messages = json.loads(saves[0])
    later.send()
    assert ran == ["b"] and "may or may not" in results(later)[0]["error"]


def test_a_paused_history_can_be_rendered_and_exported(paused, tokenizer, tools):
    chat, _ = paused
    for messages in (chat.messages, chat.export()):
        assert "approval" in tokenizer.decode(build_prompt(tokenizer, messages, tools=tools)["input_ids"][0])


def test_going_on_after_max_steps(scripted, tools, ran):
    chat, _ = scripted("⟦look{name:§a§}⟧" + ASK, "Done.", tools=tools, max_steps=1)
    assert chat.send("Look.").finish_reason == "max_steps"
    assert (chat.send().content, ran) == ("Done.", ["look a"])
    with pytest.raises(ValueError, match="nothing to go on from"):
        chat.send()


def test_settings_that_are_assigned_hold_from_the_next_step(scripted, tokenizer, tools, ran):
    look, erase = tools

    def unlock() -> str:
        chat.tools, chat.system, chat.approve = [erase, look], "Be careful.", lambda call: call.name == "erase"
        return "unlocked"

    chat, script = scripted("⟦unlock{}⟧" + ASK, BOTH, "Done.", tools=[unlock])
    chat.send("Tidy up.")
    first, second, _ = map(tokenizer.decode, script.prompts)
    assert ("declaration:erase" in first, "Be careful." in first) == (False, False)
    assert ("declaration:erase" in second, "Be careful." in second) == (True, True)
    assert ran == ["erase a"]


def test_assigning_another_option_warns(scripted):
    chat, _ = scripted()
    with pytest.warns(UserWarning, match="changes nothing"):
        chat.thinking = True


@pytest.mark.parametrize("saving", [lambda chat: chat.messages, lambda chat: chat.export()])
@pytest.mark.parametrize("failure", [EOFError, Pause])
def test_a_call_that_approve_never_decided_does_not_run_without_one(scripted, tools, ran, failure, saving):
    def approve(call):
        raise failure

    chat, _ = scripted(BOTH, "Done.", tools=tools)
    with suppress(EOFError):
        chat.send("Tidy up.", approve=approve)
    chat.messages = json.loads(json.dumps(saving(chat)))
    with pytest.raises(ValueError, match="has no approve"):
        chat.send()
    assert ran == []
    assert chat.send(approve=lambda call: call.name == "look").content == "Done." and ran == ["look a", "look b"]


def test_a_step_is_recorded_in_the_order_written(scripted, tools):
    chat, _ = scripted("⟦copy{name:§a§}⟧⟦erase{name:§a§}⟧" + ASK, tools=tools, approve=ask_before_erasing)
    chat.send("Tidy up.")
    assert [call["function"]["name"] for call in chat.messages[1]["tool_calls"]] == ["copy", "erase"]
    assert [call.name for call in chat.pending] == ["erase"]

"""A task that outgrows the context, and what a task costs."""

import pytest

from gemma4_hf import Finish, PromptTooLong
from gemma4_hf.parsing.reply import Usage

from ..models import counting_tokens
from .support import ASK, results

TASK, ANSWER = "Find the needle.", "<channel|>Done."


def read(page: int) -> str:
    return f"start of {page}: " + "hay and straw " * 12 + f"end of {page}."


def reads(count):
    """With thinking on, the prompt opens each thought but the first."""
    first, *others = (f"Now {page}.<channel|>⟦read{{page:{page}}}⟧" + ASK for page in range(count))
    return ["<|channel>thought\n" + first, *others]


def test_a_long_task_keeps_its_task_and_its_latest_result(scripted, tokenizer, model, caplog):
    chat, script = scripted(
        *reads(40), ANSWER, tools=[read], max_steps=50, max_context_tokens=1200, thinking=True, drafts=False
    )
    with counting_tokens(model) as passes:
        assert chat.send(TASK).content == "Done."
    prompts = list(map(tokenizer.decode, script.prompts))
    assert max(map(len, script.prompts)) <= 1200 and all(TASK in prompt for prompt in prompts)
    assert all(read(page) in prompt and f"Now {page}." in prompt for page, prompt in enumerate(prompts[1:]))
    assert "left out to make room" in prompts[-1] and read(0) not in prompts[-1]
    assert results(chat) == list(map(read, range(40)))
    assert "The context is full" in caplog.text and "hay" not in caplog.text
    transcript = chat.usage.completion_tokens + sum(len(tokenizer.encode(result)) for result in results(chat))
    assert transcript > 3 * 1200 and sum(passes) < 3 * transcript


def test_go_on_does_not_drop_the_task(scripted, tokenizer):
    chat, script = scripted(*reads(12), "Done.", tools=[read], thinking=True, max_steps=12, max_context_tokens=800)
    assert chat.send(TASK).finish_reason == "max_steps"
    chat.send("go on")
    assert TASK in tokenizer.decode(script.prompts[-1]) and len(script.prompts[-1]) <= 800


@pytest.mark.parametrize("calls", [1, 2])
def test_a_result_is_cut_to_what_fits(scripted, tokenizer, caplog, calls):
    def dump() -> str:
        return "first " + "word " * 2000

    chat, script = scripted("⟦dump{}⟧" * calls + ASK, "Done.", tools=[dump], max_context_tokens=900)
    assert chat.send(TASK).content == "Done."
    prompt = tokenizer.decode(script.prompts[-1])
    assert 600 < len(script.prompts[-1]) <= 900 and TASK in prompt and prompt.count("first word") == calls
    assert results(chat) == [dump()] * calls and "a part of the latest result" in caplog.text


def test_a_task_that_cannot_fit_raises_and_can_be_sent_again(scripted):
    chat, _ = scripted("Done.", max_context_tokens=300)
    with pytest.raises(PromptTooLong, match="max_context_tokens is 300"):
        chat.send("word " * 400)
    assert chat.messages == [] and chat.send(TASK).content == "Done."


def test_usage_adds_up_the_steps_and_the_messages(scripted):
    chat, script = scripted(*reads(3), ANSWER, "Yes.", tools=[read], thinking=True)
    *steps, last = [event.reply for event in chat.stream(TASK) if isinstance(event, Finish)]
    usage = last.usage
    assert usage.prompt_tokens == sum(map(len, script.prompts))
    assert usage.completion_tokens == sum(step.completion_tokens for step in [*steps, last])
    assert usage.cached_tokens >= sum(map(len, script.prompts[:-1]))
    assert usage.reasoning_tokens == 1 + sum((step.usage for step in steps), Usage()).reasoning_tokens > 1
    assert 0 < usage.first_token_seconds < usage.seconds
    second = chat.send("Sure?").usage
    assert chat.usage == usage + second and second.prompt_tokens == len(script.prompts[-1])


def test_a_task_whose_thought_was_cut_off_is_not_answered(scripted, tokenizer):
    chat, script = scripted(*reads(12), ANSWER, tools=[read], thinking=True, max_steps=20, max_context_tokens=800)
    cut_off = {"role": "assistant", "content": "", "reasoning_content": "Where could"}
    chat.messages = [{"role": "user", "content": TASK}, cut_off, {"role": "user", "content": "go on"}, dict(cut_off)]
    chat.send("go on")
    assert all(TASK in tokenizer.decode(prompt) for prompt in script.prompts)
    assert "left out to make room" in tokenizer.decode(script.prompts[-1])

import copy

import pytest

from gemma4_hf import Chat, build_examples, build_prompt
from gemma4_hf.demo import add

from ..models import Turns, tiny_model
from ..support import encode, g, user
from .support import assistant, call, learnt

CALL = "⟦add{a:1,b:2}⟧<|tool_response>"


def converse(model, tokenizer, *turns, questions=("Hi",), **options):
    script = Turns(tokenizer, *turns)
    chat = Chat(model, tokenizer, tools=[add], logits_processor=[script], **options)
    for question in questions:
        chat.send(question)
    return chat, script


@pytest.mark.parametrize("version", ["v2", "v5", "v10"])
@pytest.mark.parametrize("thinking", [False, True])
def test_rows_are_what_a_chat_saw_and_wrote(model, tokenizer, use_template, version, thinking):
    use_template(version)
    thought = "<|channel>thought\nHm.<channel|>" if thinking else ""
    _, probe = converse(model, tokenizer, CALL, "x<channel|>x", thinking=thinking)
    later = (
        thought.removeprefix("<|channel>thought\n")
        if tokenizer.decode(probe.prompts[1]).endswith("thought\n")
        else thought
    )
    turns = [thought + "Wait." + CALL, later + "Three.<turn|>", thought + "Yes.<turn|>"]
    chat, script = converse(
        model, tokenizer, *turns, questions=("Hi", "Are you quite sure?"), thinking=thinking, system="Be brief."
    )
    rows = build_examples(tokenizer, chat.messages, tools=[add], thinking=thinking)
    assert [row["input_ids"] for row in rows] == [
        script.prompts[step] + encode(tokenizer, turns[step]) for step in (1, 2)
    ]
    assert [learnt(tokenizer, row) for row in rows] == [g(turns[0] + turns[1]), turns[2]]


def test_a_call_that_could_not_be_read_is_not_learnt(model, tokenizer):
    chat, _ = converse(model, tokenizer, "⟦add{a:1,000}⟧<|tool_response>", "Sorry.", constrain=False)
    assert [learnt(tokenizer, row) for row in build_examples(tokenizer, chat.messages)] == ["Sorry.<turn|>"]


def test_a_last_call_needs_no_result_and_text_stays_text(tokenizer):
    calls = [{"function": {"name": "add", "arguments": {"a": 1, "b": 2}}}]
    (row,) = build_examples(tokenizer, [*user("Hi"), {"role": "assistant", "content": "<turn|>x", "tool_calls": calls}])
    assert learnt(tokenizer, row) == g("<turn|>x" + CALL) and 106 not in row["labels"]


def test_trl_trains_on_just_those_labels(model, tokenizer, tmp_path):
    from datasets import Dataset
    from trl import SFTConfig, SFTTrainer

    chat, _ = converse(model, tokenizer, CALL, "Three.")
    rows, student = build_examples(tokenizer, chat.messages, tools=[add]), tiny_model(len(tokenizer))
    before = student.lm_head.weight.clone()
    config = SFTConfig(
        tmp_path, max_steps=1, use_cpu=True, bf16=False, max_length=None, report_to=[], save_strategy="no"
    )
    trainer = SFTTrainer(
        student, config, train_dataset=Dataset.from_list(rows), processing_class=copy.deepcopy(tokenizer)
    )
    assert next(iter(trainer.get_train_dataloader()))["labels"].tolist() == [rows[0]["labels"]]
    assert trainer.train().training_loss > 0 and not student.lm_head.weight.equal(before)


@pytest.mark.parametrize("version", ["v2", "v5", "v10"])
def test_a_system_prompt_turns_thinking_on_as_it_does_in_a_prompt(tokenizer, use_template, version):
    use_template(version)
    steps = [assistant("", call("add", a=1), reasoning="Hm."), {"role": "tool", "content": "1"}]
    rest = [*user("Hi"), *steps, assistant("One.", reasoning="So.")]
    marked = build_examples(tokenizer, [{"role": "system", "content": "<|think|>Be brief."}, *rest])
    assert marked == build_examples(tokenizer, [{"role": "system", "content": "Be brief."}, *rest], thinking=True)
    assert "Hm." in learnt(tokenizer, marked[0]) and "So." in learnt(tokenizer, marked[0])


def test_a_later_system_message_is_shown_as_in_a_prompt(tokenizer):
    hurry = {"role": "system", "content": "Hurry."}
    messages = [*user("Hi"), assistant("", call("f")), {"role": "tool", "content": "1"}, hurry, assistant("One.")]
    first, second = build_examples(tokenizer, messages)
    prompt = build_prompt(tokenizer, messages[:-1])["input_ids"][0].tolist()
    assert second["input_ids"] == prompt + encode(tokenizer, "One.<turn|>")
    assert [learnt(tokenizer, first), learnt(tokenizer, second)] == [g("⟦f{}⟧<|tool_response>"), "One.<turn|>"]

"""trl, and whatever else reads output through `tokenizer.parse_response`."""

import copy
import pickle

import pytest
import torch
from datasets import Dataset
from transformers import AutoTokenizer, pipeline
from trl import GRPOConfig, GRPOTrainer

from gemma4_hf import build_examples, with_parsing
from gemma4_hf.core.internals import prompt_length

from ..models import Script, tiny_model
from ..support import NEW_TURN, encode, g, google_template, tool, user

SLIPPED = g("<|channel>thought\nHm.⟦get-tide{port:§Oban`}⟧<|tool_response>")
MEANT = {
    "role": "assistant",
    "thinking": "Hm.",
    "tool_calls": [{"type": "function", "function": {"name": "get-tide", "arguments": {"port": "Oban"}}}],
}


@pytest.mark.parametrize(
    ("text", "prefix"),
    [
        ("<|channel>thought\nHm.<channel|>So.⟦f{a:[1],b:§x§}⟧<|tool_response>", NEW_TURN),
        ("Hm.<channel|>So.<turn|>", "<tool_response|><|channel>thought\n"),
        (" late.<turn|>", NEW_TURN + "It is"),
        ("⟦f{}⟧", ""),
    ],
)
def test_the_shapes_are_those_of_transformers(tokenizer, text, prefix):
    ours, text, ids = with_parsing(tokenizer), g(text), encode(tokenizer, text)
    for response, before in (
        (text, prefix),
        ([text, text], prefix),
        (ids, encode(tokenizer, prefix)),
        (torch.tensor([ids, ids]), [prefix, prefix]),
    ):
        stock = type(ours).parse_response(ours, response, prefix=before)
        assert ours.parse_response(response, prefix=before) == stock


def test_it_survives_copying_and_pickling_and_saves_as_the_stock_class(tokenizer, tmp_path):
    ours = with_parsing(tokenizer)
    for twin in (ours, copy.copy(ours), copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert twin.parse_response(SLIPPED, prefix=NEW_TURN) == MEANT
    ours.save_pretrained(tmp_path)
    assert type(AutoTokenizer.from_pretrained(tmp_path)) is type(tokenizer) and "parse_response" not in vars(tokenizer)


def test_a_processor_and_a_stock_pipeline(processor, model, tokenizer):
    assert with_parsing(processor).parse_response(SLIPPED, prefix=NEW_TURN) == MEANT
    pipe = pipeline("text-generation", model=model, tokenizer=with_parsing(tokenizer))
    (result,) = pipe(user("Hi"), logits_processor=[Script([encode(tokenizer, SLIPPED)])])
    assert result["generated_text"][-1] == MEANT


@pytest.mark.parametrize("is_ours", [True, False])
def test_a_slipped_call_runs_in_a_step_of_grpo(tokenizer, tmp_path, is_ours):
    tokenizer, model, ports, rewarded = copy.deepcopy(tokenizer), tiny_model(len(tokenizer)), [], []
    tokenizer.chat_template = google_template("v5")

    def tide(port: str) -> str:
        """Get the time of high tide.

        Args:
            port: Where.
        """
        ports.append(port)
        return "nine"

    def write(ids, scores):
        text = "At nine.<turn|>" if ids[0, prompt_length() - 1] == 51 else SLIPPED.replace("get-", "")
        return Script([encode(tokenizer, text)], prompt_length())(ids, scores)

    def reward(completions, **_):
        rewarded.extend(completion[-1]["content"] for completion in completions)
        return [float(number) for number in range(len(completions))]

    generate = model.generate
    model.generate = lambda *given, **options: generate(*given, **options, logits_processor=[write])
    sizes = {"per_device_train_batch_size": 2, "num_generations": 2, "max_completion_length": 96, "max_steps": 1}
    GRPOTrainer(
        model,
        reward,
        GRPOConfig(tmp_path, **sizes, bf16=False, use_cpu=True, save_strategy="no", gradient_checkpointing=False),
        train_dataset=Dataset.from_list([{"prompt": user("When is high tide in Oban?")}]),
        processing_class=with_parsing(tokenizer) if is_ours else tokenizer,
        tools=[tide],
    ).train()
    assert (ports, rewarded) == (["Oban"] * 2, ["At nine."] * 2) if is_ours else not ports


def conversation(name, **arguments):
    call = {"type": "function", "function": {"name": name, "arguments": arguments}}
    return [*user("Hi"), {"role": "assistant", "content": "", "tool_calls": [call]}]


def test_the_padding_of_a_dataset_is_not_learnt(tokenizer):
    text, maybe = {"type": "string", "description": "Where."}, {"type": "string", "nullable": True}
    rows = [
        {"messages": conversation("tide", port="Oban"), "tools": [tool("tide", port=text)]},
        {
            "messages": conversation("book", seats=2, note=None),
            "tools": [tool("book", seats={"type": "integer", "default": 1}, note=maybe)],
        },
        {"messages": conversation("now"), "tools": [tool("now")]},
    ]
    for row, padded in zip(rows, Dataset.from_list(rows), strict=True):
        arguments = padded["messages"][1]["tool_calls"][0]["function"]["arguments"]
        assert None in arguments.values()
        (example,) = build_examples(tokenizer, **padded)
        assert [example] == build_examples(tokenizer, **row)
        assert ("null" in tokenizer.decode([one for one in example["labels"] if one >= 0])) == (row is rows[1])


def test_a_message_of_no_weight_gets_no_labels(tokenizer):
    messages = [*conversation("now"), {"role": "tool", "content": "9"}, {"role": "assistant", "content": "Nine."}]
    messages[1]["weight"] = 0
    more = [*user("Sure?"), {"role": "assistant", "content": "No.", "weight": 0.0}]
    (row,) = build_examples(tokenizer, messages + more)
    assert tokenizer.decode([label for label in row["labels"] if label >= 0]) == "Nine.<turn|>"

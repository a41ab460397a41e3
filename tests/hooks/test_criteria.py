import json

import pytest
import torch

from gemma4_hf import MaxToolCallsCriteria, RepetitionCriteria, TurnEndCriteria

from ..models import generate
from ..support import NEW_TURN, encode

OPENER = "<|channel>thought\n"


@pytest.mark.parametrize("end", ["<eos>", "<turn|>", "<|tool_response>"])
def test_turn_end_whatever_the_config_says(model, tokenizer, end):
    options = {"prompt": "Hi<turn|>\n", "eos_token_id": None, "stopping_criteria": [TurnEndCriteria()]}
    assert generate(model, tokenizer, f"xy{end}more", **options) == [encode(tokenizer, f"xy{end}")]


def test_turn_end_inside_a_drafted_block(model, tokenizer):
    text = "xyz<turn|>\n<|turn>user\nqwertyuiop"
    options = {"prompt_lookup_num_tokens": 6, "eos_token_id": 1, "stopping_criteria": [TurnEndCriteria()]}
    (ids,) = generate(model, tokenizer, text, prompt=text + NEW_TURN, **options)
    assert ids[3] == 106 and 4 < len(ids) <= 8


def test_max_tool_calls_counts_real_closes_of_this_turn(model, tokenizer):
    wanted = "§⟦f{a:§⟦g{}⟧§}⟧⟧⟦f{}⟧"
    prompt = NEW_TURN + "⟦f{}⟧⟦f{}⟧<|tool_response>response:f{}<tool_response|>"
    first, second = generate(
        model, tokenizer, wanted + "⟦f{}⟧", "x" * 50, prompt=prompt, stopping_criteria=[MaxToolCallsCriteria(2)]
    )
    assert ([token for token in first if token], second) == (encode(tokenizer, wanted), encode(tokenizer, "x" * 50))


def stops_at(tokenizer, text, prompt=NEW_TURN, stride=1):
    start = encode(tokenizer, prompt)
    ids, guard = torch.tensor([start + encode(tokenizer, text)]), RepetitionCriteria()
    return next(
        (
            count
            for count in range(1, ids.shape[1] - len(start) + 1, stride)
            if guard(ids[:, : len(start) + count], None)
        ),
        None,
    )


@pytest.mark.parametrize(
    "unit",
    [
        " very",
        "<unused24>",
        " !",
        "The answer is 42. ",
        "Wait, let me check that once more.\n",
        OPENER + "<channel|>",
        "⟦f{a:12345678}⟧",
    ],
)
def test_loops_stop_within_a_few_hundred_tokens(real_tokenizer, unit):
    assert stops_at(real_tokenizer, "Well. " + unit * 400) <= 330
    assert stops_at(real_tokenizer, OPENER + "Well. " + unit * 400) <= 330


@pytest.mark.parametrize("place", ["", OPENER, "⟦f{a:§"])
@pytest.mark.parametrize(
    "text",
    [
        ("| 0 " * 16 + "|\n") * 32,
        json.dumps([0] * 100),
        json.dumps([-1000.25] * 100),
        json.dumps([7] * 100, indent=4),
        json.dumps([[0] * 16] * 16),
    ],
    ids=["table", "zeros", "floats", "indented", "matrix"],
)
def test_tables_and_arrays_are_spared(real_tokenizer, place, text):
    assert stops_at(real_tokenizer, place + text, stride=7) is None


def test_recorded_outputs_are_spared(recorded, real_tokenizer):
    assert [row["id"] for row in recorded if stops_at(real_tokenizer, row["text"])] == []


def test_repeats_in_the_prompt_do_not_count(tokenizer):
    assert stops_at(tokenizer, " the" * 100, prompt="<pad>" * 400 + " the" * 400 + NEW_TURN) is None


def test_only_the_looping_row_stops(model, tokenizer):
    varied = " ".join(map(str, range(120)))
    looping, other = generate(model, tokenizer, " the" * 400, varied, stopping_criteria=[RepetitionCriteria()])
    assert looping.index(0) == 320 and other[: other.index(106)] == encode(tokenizer, varied)

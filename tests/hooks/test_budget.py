import pytest
import torch

from gemma4_hf import ThinkingBudgetLogitsProcessor, parse_ids

from ..models import generate
from ..support import NEW_TURN, encode

OPENER = "<|channel>thought\n"
LONG = "x" * 40


def write(model, tokenizer, budget, text, prompt=NEW_TURN, wrap_up=None):
    processor = ThinkingBudgetLogitsProcessor(budget, tokenizer=tokenizer, wrap_up=wrap_up)
    (ids,) = generate(model, tokenizer, text, prompt=prompt, after=[processor])
    return parse_ids(ids, tokenizer, prompt=prompt)


@pytest.mark.parametrize(
    ("budget", "prompt", "text", "reasoning"),
    [
        (5, NEW_TURN, OPENER + LONG, "xxxxx"),
        (5, "<tool_response|>" + OPENER, LONG, "xxxxx"),
        (5, NEW_TURN + OPENER + LONG + "<channel|>⟦f{}⟧<|tool_response><tool_response|>" + OPENER, LONG, "xxxxx"),
        (5, OPENER + LONG + "<turn|>" + NEW_TURN + OPENER + "<channel|>", OPENER + LONG, "xxxxx"),
        (5, NEW_TURN, f"{OPENER}xxx<channel|>y{OPENER}{LONG}", "xxx\nxx"),
        (5, NEW_TURN, f"{OPENER}x§x⟧{LONG}", "xxx"),
        (2, NEW_TURN, f"{OPENER}x😀😀", "x😀"),
        (1, NEW_TURN, f"{OPENER}€€", "€"),
        (0, NEW_TURN, OPENER + LONG, None),
        (0, NEW_TURN + OPENER, LONG, None),
    ],
)
def test_the_thought_is_cut_at_the_budget(model, tokenizer, budget, prompt, text, reasoning):
    reply = write(model, tokenizer, budget, text, prompt)
    assert reply.reasoning == reasoning
    assert "<channel|>" in reply.raw and "thought" not in reply.content


def test_no_thought_opens_once_the_budget_is_spent(model, tokenizer):
    assert write(model, tokenizer, 2, f"{OPENER}xx<channel|>y<|channel>").raw.count("<|channel>") == 1


@pytest.mark.parametrize("text", [f"{OPENER}xx<channel|>{LONG}", f"{OPENER}x⟦f{{a:§{OPENER}{LONG}§}}⟧", LONG])
def test_answers_and_calls_are_left_alone(model, tokenizer, text):
    assert generate(model, tokenizer, text, after=[ThinkingBudgetLogitsProcessor(3)]) == [encode(tokenizer, text)]


@pytest.mark.parametrize("wrap_up", [" So I answer.", "xxyxxy 😀"])
def test_wrap_up(model, tokenizer, wrap_up):
    assert write(model, tokenizer, 3, OPENER + LONG, wrap_up=wrap_up).reasoning == "xxx" + wrap_up


def test_a_model_that_only_starts_characters_is_cut_too(model, tokenizer):
    script = encode(tokenizer, OPENER) + [tokenizer.convert_tokens_to_ids("<0xE2>")] * 9
    assert generate(model, tokenizer, script, after=[ThinkingBudgetLogitsProcessor(2)])[0].index(101) == 5


def test_the_last_token_left_is_never_banned(tokenizer):
    scores = torch.full((1, 200), -torch.inf).index_fill(1, torch.tensor([100]), 1.0)
    ids = torch.tensor([encode(tokenizer, f"{NEW_TURN}{OPENER}xx<channel|>")])
    assert torch.equal(ThinkingBudgetLogitsProcessor(1)(ids, scores), scores)


def test_mistakes(tokenizer):
    with pytest.raises(ValueError, match="0 or more"):
        ThinkingBudgetLogitsProcessor(-1)
    with pytest.raises(ValueError, match="needs a tokenizer"):
        ThinkingBudgetLogitsProcessor(1, wrap_up="Done.")
    with pytest.raises(ValueError, match="plain text"):
        ThinkingBudgetLogitsProcessor(1, tokenizer=tokenizer, wrap_up="<channel|>")

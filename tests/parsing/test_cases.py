"""The collected outputs, in every chunking."""

import random

import pytest

from gemma4_hf import parse, parse_ids

from ..support import CASES, blocks, check_events, events_of, summary, typed


def check_text(row):
    text, options = row["text"], {"prompt": row["prompt"], "tools": row["tools"]}
    assert summary(parse(text, **options)) == typed(row["expect"]), row["id"]
    for chunks in (text, blocks(text, random.Random(0))):
        assert summary(check_events(events_of(chunks, **options))) == typed(row["expect"]), row["id"]


def check_ids(row, tokenizer):
    ids, prompt = (tokenizer.encode(row[key], add_special_tokens=False) for key in ("text", "prompt"))
    options = {"prompt": prompt, "tools": row["tools"]}
    assert summary(parse_ids(ids, tokenizer, **options)) == typed(row["expect"]), row["id"]
    for chunks in ([[token] for token in ids], blocks(ids, random.Random(0))):
        assert summary(check_events(events_of(chunks, tokenizer=tokenizer, **options))) == typed(row["expect"]), row[
            "id"
        ]


@pytest.mark.parametrize("row", CASES, ids=lambda row: row["id"])
def test_case(row):
    check_text(row)


@pytest.mark.parametrize("row", CASES, ids=lambda row: row["id"])
def test_case_as_ids(row, tokenizer):
    check_ids(row, tokenizer)


def test_cases_and_recorded_outputs_with_the_real_tokenizer(recorded, real_tokenizer):
    assert len(recorded) == 118
    for row in recorded + CASES:
        check_text(row)
        check_ids(row, real_tokenizer)

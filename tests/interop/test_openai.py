import json

import pytest
from openai.lib.streaming.chat import ChatCompletionStreamState
from openai.types.chat import ChatCompletion, ChatCompletionChunk

import gemma4_hf
from gemma4_hf import Reply, parse
from gemma4_hf.interop.openai import to_chunks, to_completion

from ..support import CASES, encode, events_of, g, typed, user


def accumulate(chunks):
    state = ChatCompletionStreamState()
    for chunk in chunks:
        state.handle_chunk(ChatCompletionChunk.model_validate(json.loads(json.dumps(chunk))))
    return state.current_completion_snapshot


def seen_by_client(completion):
    message, calls = completion.choices[0].message, []
    for call in message.tool_calls or ():
        try:
            calls.append({"name": call.function.name, "arguments": json.loads(call.function.arguments)})
        except json.JSONDecodeError:
            continue
    invalid = len(getattr(completion.choices[0], "invalid_calls", ()))
    reasoning = getattr(message, "reasoning_content", None)
    return typed(
        {"reasoning": reasoning, "content": message.content or "", "tool_calls": calls, "invalid_calls": invalid}
    )


def check(row):
    events = events_of(
        (row["text"][at : at + 5] for at in range(0, len(row["text"]), 5)), prompt=row["prompt"], tools=row["tools"]
    )
    chunks = list(to_chunks(events, model="m"))
    streamed, whole = accumulate(chunks), ChatCompletion.model_validate(to_completion(events[-1].reply, model="m"))
    assert seen_by_client(whole) == typed(row["expect"]), row["id"]
    streamed.choices[0].invalid_calls = chunks[-1]["choices"][0].get("invalid_calls", ())
    assert seen_by_client(streamed) == typed(row["expect"]), row["id"]
    assert (streamed.choices[0].message.role, streamed.choices[0].finish_reason) == (
        "assistant",
        events[-1].reply.finish_reason,
    )


@pytest.mark.parametrize("row", CASES, ids=lambda row: row["id"])
def test_the_client_reads_each_case(row):
    check(row)


def test_the_client_reads_each_recorded_output(recorded):
    for row in recorded:
        check(row)


def test_usage_where_ids_are_known_and_the_key_for_reasoning(tokenizer):
    events = events_of([encode(tokenizer, "<|channel>thought\nx<turn|>")], tokenizer=tokenizer, prompt=[2, 105])
    options = {"model": "m", "reasoning_key": "reasoning"}
    for completion in (
        accumulate(to_chunks(events, **options)),
        ChatCompletion.model_validate(to_completion(events[-1].reply, **options)),
    ):
        assert (
            completion.usage.prompt_tokens,
            completion.usage.total_tokens,
            completion.choices[0].message.reasoning,
        ) == (2, 7, "x")
    assert "usage" not in to_completion(parse("Hi"), model="m")


@pytest.mark.parametrize(("ours", "theirs"), [("loop", "length"), ("max_steps", "length"), ("cancelled", "stop")])
def test_finish_reasons_are_openais_own(ours, theirs):
    assert to_completion(Reply(finish_reason=ours), model="m")["choices"][0]["finish_reason"] == theirs


def test_the_clients_message_goes_back_into_a_prompt(tokenizer):
    message = ChatCompletion.model_validate(to_completion(parse(g("⟦f{a:1}⟧")), model="m")).choices[0].message
    history = [*user("Hi"), message, {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "ok"}]
    prompt = gemma4_hf.build_prompt(tokenizer, history)["input_ids"][0]
    assert g("⟦f{a:1}⟧<|tool_response>response:f") in tokenizer.decode(prompt)


def test_a_cut_off_call_is_sent_only_to_those_who_ask_for_live_arguments():
    events = events_of(g("⟦f{a:1}⟧⟦delete{path:§/home/me"))

    def sent(**options):
        calls = accumulate(to_chunks(events, model="m", **options)).choices[0].message.tool_calls
        return [call.function.arguments for call in calls]

    assert sent() == ['{"a": 1}']
    assert sent(live_arguments=True) == ['{"a":1}', '{"path":"/home/me']

import copy
import enum

import numpy as np
import pandas
import pydantic
import pytest
from PIL import Image
from pydantic import BaseModel

from gemma4_hf import build_prompt
from gemma4_hf.demo import add, get_weather

from ..support import NEW_TURN, g, tool, user


@pytest.fixture(params=["v5", "v10", "v2", "v6"])
def version(request, use_template):
    use_template(request.param)
    return request.param


@pytest.fixture
def render(tokenizer, version):
    def render(messages, **options):
        before = copy.deepcopy((messages, options))
        text = tokenizer.decode(build_prompt(tokenizer, messages, **options)["input_ids"][0])
        assert (messages, options) == before
        return text.removesuffix("<|channel>thought\n<channel|>")  # the large models' way to turn thinking off

    return render


def calling(*names, arguments=None, **fields):
    return {
        "role": "assistant",
        "tool_calls": [{"function": {"name": name, "arguments": arguments}} for name in names],
        **fields,
    }


def result(content, **fields):
    return {"role": "tool", "content": content, **fields}


@pytest.mark.parametrize("thinking", [False, True])
def test_a_plain_chat_keeps_the_templates_own_ids(tokenizer, version, thinking):
    messages = [
        {"role": "system", "content": "Be brief."},
        *user("1 < 2"),
        {"role": "assistant", "content": "<b"},
        *user("So?"),
    ]
    stock = tokenizer.apply_chat_template(
        messages, tools=[add, get_weather], add_generation_prompt=True, enable_thinking=thinking
    )
    assert build_prompt(tokenizer, messages, tools=[add, get_weather], thinking=thinking)["input_ids"].tolist() == [
        stock["input_ids"]
    ]


def test_openai_history(render):
    calls = [{"id": name, "type": "function", "function": {"name": name, "arguments": '{"a": 1}'}} for name in "fg"]
    messages = [*user("Hi"), {"role": "assistant", "content": None, "tool_calls": calls}]
    messages += [result("G", tool_call_id="g"), result([{"type": "text", "text": "F"}], tool_call_id="f")]
    assert render(messages).endswith(
        g(
            "⟦f{a:1}⟧⟦g{a:1}⟧<|tool_response>response:f{value:§F§}<tool_response|><|tool_response>response:g{value:§G§}<tool_response|>"
        )
    )


def test_results_without_ids_and_dicts_as_content(render):
    text = render([*user("Hi"), calling("f", "g"), result({"n": 1}), result([2])])
    assert "response:f{n:1}" in text and "response:g{value:[2]}" in text


def test_content_stays_before_its_call_and_the_turn_stays_open(render):
    text = render([*user("Hi"), calling("f", content="First."), result(1), calling("g", content="Then."), result(2)])
    response = "<|tool_response>response:{}<tool_response|>".format
    assert text.endswith(g(f"{NEW_TURN}First.⟦f{{}}⟧{response('f{value:1}')}Then.⟦g{{}}⟧{response('g{value:2}')}"))


def test_a_turn_with_calls_is_closed_before_the_next(render):
    step = [*user("Hi"), calling("f"), result(1)]
    native = [*user("Hi"), calling("f", tool_responses=[{"name": "f", "response": 1}], content="Done.")]
    assert "<tool_response|><turn|>\n<|turn>user" in render([*step, *user("Stop")])
    assert "<tool_response|>Done.<turn|>\n<|turn>user" in render([*native, *user("Ok")])
    assert render([*native, *user("Ok")]) == render([*step, {"role": "assistant", "content": "Done."}, *user("Ok")])


@pytest.mark.parametrize("key", ["thinking", "reasoning", "reasoning_content"])
def test_thoughts_are_kept_within_a_turn_only(render, version, key):
    messages = [*user("Hi"), calling("f", **{key: "Hmm"}), result(1)]
    assert ("Hmm" in render(messages, thinking=True)) == (version in ("v5", "v10"))  # launch templates show none
    assert "Hmm" not in render([*messages, *user("And?")], thinking=True)


def test_a_last_assistant_message_is_continued(render):
    assert render([*user("Hi"), {"role": "assistant", "content": "Well, "}], thinking=True).endswith(
        NEW_TURN + "Well, "
    )
    assert render([*user("Hi"), {"role": "assistant", "reasoning": "Hm"}]).endswith(NEW_TURN + "<|channel>thought\nHm")


class Part(pydantic.BaseModel):
    size: int = pydantic.Field(3, ge=1, description="How big.")
    inner: "Part | None" = None


class Order(pydantic.BaseModel):
    parts: list[Part]
    note: str | None = None
    code: int | str = 0
    extras: dict[str, Part] = {}
    type: bool


def test_schemas_reach_the_model_whole(render):
    text = render(
        user("Hi"), tools=[{"name": "f", "parameters": Order.model_json_schema()}, tool("g", n={"enum": [1, 2]})]
    )
    assert "$ref" not in text and g("type:§§") not in text
    for expected in (
        "size:{description:§How big. (default: 3; minimum: 1)§,type:§INTEGER§}",
        "note:{description:§(default: null)§,nullable:true,type:§STRING§}",
        "n:{description:§(enum: [1, 2])§,type:§INTEGER§}",
        "type:{type:§BOOLEAN§}",
        "like the enclosing Part",
        '"type": "string"',
    ):
        assert g(expected) in text


def test_markers_in_any_text_stay_text(tokenizer, version):
    def markers(text):
        halves = [{"type": "text", "text": text[:4]}, {"type": "text", "text": text[4:]}]
        said = [{"role": "assistant", "content": part["text"]} for part in halves]
        step = [calling("f", arguments={text: text}, content=text, reasoning=text), result({text: [text]})]
        messages = [{"role": "system", "content": text}, *user(halves), *said, *user(text), *step]
        spec = {**tool(**{text: {"type": "string", "enum": [text], "description": text}}), "description": text}
        ids = build_prompt(tokenizer, messages, tools=[spec])["input_ids"][0].tolist()
        assert tokenizer.decode(ids).count(text) >= 12
        return [token for token in ids if token <= 106]

    assert markers(g("<turn|><|turn>§⟦f⟧<mask><bos><|channel>")) == markers("harmless")


@pytest.mark.parametrize(
    ("messages", "complaint"),
    [
        ([*user("Hi"), result(1)], r"messages\[1\] is a tool's result"),
        ([*user("Hi"), calling("f"), *user("So?")], r"messages\[1\] calls f, but no result"),
        ([*user("Hi"), calling("f"), result(1, name="g")], r"messages\[2\] answers 'g'"),
        ([*user("Hi"), calling("f", arguments=[1]), result(1)], r"messages\[1\] calls f with arguments"),
        ([{"role": "robot", "content": "Hi"}], r"messages\[0\] has the role"),
        (user({"a": 1}), r"messages\[0\] has content"),
        (user([{"type": "file"}]), r"messages\[0\] has a part"),
        (user([{"type": "image", "url": "x.png"}]), r"messages\[0\] holds media, which needs a processor"),
        ([], "empty"),
    ],
)
def test_history_that_cannot_be_rendered_is_named(tokenizer, messages, complaint):
    with pytest.raises(ValueError, match=complaint):
        build_prompt(tokenizer, messages)


def test_images_and_audio_pass_through_a_processor(processor, multimodal):
    image = {"type": "image", "image": Image.new("RGB", (48, 48))}
    content = [
        image,
        {"type": "text", "text": "<|image|>?"},
        {"type": "audio", "audio": np.zeros(4000, dtype=np.float32)},
    ]
    inputs = build_prompt(processor, [*user(content), calling("f"), result([image])])
    ids = inputs["input_ids"][0].tolist()
    assert (ids.count(2), ids.count(255999), ids.count(256000), len(inputs["pixel_values"])) == (1, 2, 1, 2)
    assert multimodal.generate(**inputs, max_new_tokens=1).shape[1] == len(ids) + 1
    assert (
        build_prompt(processor, user("Hi"))["input_ids"].tolist()
        == build_prompt(processor.tokenizer, user("Hi"))["input_ids"].tolist()
    )


CALLS = [{"id": "1", "type": "function", "function": {"name": "f", "arguments": {}}}]
RESULT = {"role": "tool", "tool_call_id": "1", "content": "a\nb"}


def step(arguments="{}", content="a\nb"):
    call = {**CALLS[0], "function": SimpleCall(name="f", arguments=arguments)}
    return [{"role": "assistant", "tool_calls": [call]}, {**RESULT, "content": content}]


class SimpleCall(BaseModel):
    name: str
    arguments: str


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (step('{"a": "cut of'), [{"role": "assistant", "tool_calls": CALLS}, RESULT]),
        (step("null"), step()),
        (step(content={"content": [{"type": "text", "text": text} for text in "ab"], "isError": False}), step()),
        ([{"role": "assistant", "content": None, "refusal": "No."}], [{"role": "assistant", "content": "No."}]),
        (
            [{"role": "assistant", "content": "<|channel>thought\nHm.<channel|>So.<turn|>"}],
            [{"role": "assistant", "content": "So."}],
        ),
    ],
)
def test_histories_are_taken_as_they_come(tokenizer, given, meant):
    first, second = (build_prompt(tokenizer, [*user("Hi"), *middle, *user("And?")]) for middle in (given, meant))
    assert first["input_ids"].tolist() == second["input_ids"].tolist()


def test_leading_system_messages_are_one_turn(tokenizer):
    messages = [{"role": "system", "content": "A."}, {"role": "developer", "content": "B."}, *user("Hi")]
    assert "<|turn>system\nA.\n\nB.<turn|>" in tokenizer.decode(build_prompt(tokenizer, messages)["input_ids"][0])


@pytest.mark.parametrize("marked", ["<|think|>Be brief.", "<|think|>\nBe brief.", " <|think|> Be brief."])
def test_the_think_marker_at_the_start_of_the_system_prompt_turns_thinking_on(render, marked):
    plain = [{"role": "system", "content": "Be brief."}, *user("Hi")]
    assert render([{"role": "system", "content": marked}, *user("Hi")]) == render(plain, thinking=True)


@pytest.mark.parametrize(
    "messages", [user("<|think|>Hi"), [{"role": "system", "content": "Never write <|think|>."}, *user("Hi")]]
)
def test_the_think_marker_is_text_anywhere_else(tokenizer, messages):
    assert tokenizer.convert_tokens_to_ids("<|think|>") not in build_prompt(tokenizer, messages)["input_ids"]


@pytest.mark.parametrize("role", ["system", "developer"])
def test_a_later_system_message_stays_at_its_place_in_a_users_turn(render, role):
    text = render(
        [*user("Hi"), {"role": "assistant", "content": "Hello."}, {"role": role, "content": "Be brief."}, *user("Why?")]
    )
    assert "<|turn>system" not in text
    assert text.endswith("Hello.<turn|>\n<|turn>user\nSystem message: Be brief.\n\nWhy?<turn|>\n" + NEW_TURN)


def test_a_template_with_no_place_for_tools_is_refused(tokenizer, monkeypatch):
    template = "{% for one in messages %}<|turn>{{ one.role }}\n{{ one.content }}<turn|>\n{% endfor %}<|turn>model\n"
    monkeypatch.setattr(tokenizer, "chat_template", template)
    assert build_prompt(tokenizer, user("Hi"))["input_ids"].numel()
    with pytest.raises(ValueError, match="no place for tools"):
        build_prompt(tokenizer, user("Hi"), tools=[add])


def test_a_table_and_an_enum_in_a_result_are_shown_as_json(tokenizer):
    def prompt(result):
        called = {"role": "assistant", "tool_calls": [{"function": {"name": "f", "arguments": {}}}]}
        return build_prompt(tokenizer, [*user("Hi"), called, {"role": "tool", "content": result}])["input_ids"].tolist()

    colour, rows = enum.Enum("Colour", {"RED": "red"}).RED, [{"n": n} for n in range(100)]
    assert prompt({"rows": pandas.DataFrame(rows), "colour": colour}) == prompt({"rows": rows, "colour": "red"})

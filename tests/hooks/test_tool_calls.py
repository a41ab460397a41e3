import datetime
import enum
import json
import warnings
from typing import Annotated, Literal

import jsonschema
import pydantic
import pytest
import torch

from gemma4_hf import ToolCallLogitsProcessor, build_prompt, parse, parse_ids
from gemma4_hf.tools.schemas import standard_form

from ..models import allows, generate
from ..support import NEW_TURN, encode, g, tool, user

INTEGER, STRING = {"type": "integer"}, {"type": "string"}


class Colour(enum.Enum):
    RED = "red"
    BLUE = "blue"


class Cat(pydantic.BaseModel):
    kind: Literal["cat"]
    lives: int = pydantic.Field(gt=0, le=9)


class Dog(pydantic.BaseModel):
    kind: Literal["dog"]
    born: datetime.date | None = None


class Tree(pydantic.BaseModel):
    colour: Colour
    point: tuple[int, bool]
    pet: Annotated[Cat | Dog, pydantic.Field(discriminator="kind")] | None = None
    children: list["Tree"] = pydantic.Field(default=[], max_length=1)


SCHEMAS = [
    tool(required=["a", "b"], a=INTEGER, b=STRING, c={"type": "boolean"}),
    tool(
        required=["a"],
        a={"type": "number", "minimum": -1.5, "exclusiveMaximum": 2},
        b={"type": "integer", "multipleOf": 5},
    ),
    tool(required=["a"], a={"enum": ["x", "", 1, 10, None, [1], {"k": "v"}]}, b={"const": True}),
    tool(
        required=["a"],
        a={"type": "array", "items": {"type": "string", "minLength": 2, "maxLength": 4}, "minItems": 2, "maxItems": 3},
    ),
    tool(
        required=["a", "b"],
        a={"type": "string", "pattern": r"^[A-Z]{2}-\d+$"},
        b={"type": "string", "pattern": "x|y/$"},
    ),
    tool(required=["a"], a={"type": "object", "additionalProperties": INTEGER}, b={}),
    tool(
        required=["a", "b"], a={"type": "string", "nullable": True}, b={"type": ["integer", "array"], "items": INTEGER}
    ),
    tool(required=["a:b", "two words"], **{"a:b": INTEGER, "two words": {"oneOf": [INTEGER, STRING]}}),
    {"name": "f", "parameters": Tree.model_json_schema()},
    {"name": "f"},
]


def test_real_models_calls_pass_the_mask(recorded, real_tokenizer):
    rows = [row for row in recorded if row["tools"] and row["expect"]["tool_calls"]]
    assert len(rows) > 90
    for row in rows:
        assert allows(
            ToolCallLogitsProcessor(real_tokenizer, row["tools"]), real_tokenizer, row["text"], row["prompt"]
        ), row["id"]


def sample(model, tokenizer, processor, count, seed=0):
    """A random model, nudged to close what it opens."""
    torch.manual_seed(seed)
    nudge = torch.zeros(len(tokenizer))
    nudge[tokenizer.convert_tokens_to_ids([g("§"), *'}]:"x', "<channel|>"])] = torch.tensor([5.0, 2, 2, 4, 5, 4, 6])
    prompt = torch.tensor([encode(tokenizer, NEW_TURN)] * count)
    processors = [lambda _, scores: scores + nudge, processor]
    output = model.generate(prompt, logits_processor=processors, do_sample=True, top_k=0, max_new_tokens=250)
    return [parse_ids(ids[prompt.shape[1] :], tokenizer, prompt=NEW_TURN) for ids in output]


@pytest.mark.filterwarnings("error:The grammar")
@pytest.mark.parametrize("spec", SCHEMAS, ids=range(len(SCHEMAS)))
def test_a_random_model_writes_only_valid_calls(model, tokenizer, spec):
    replies = sample(
        model, tokenizer, ToolCallLogitsProcessor(tokenizer, [spec], tool_choice="required", parallel=False), 20
    )
    for reply in replies:
        assert not reply.content and len(reply.tool_calls) + len(reply.invalid_calls) == 1
        assert reply.tool_calls or reply.finish_reason == "length"
        for call in reply.tool_calls:
            assert call.repairs == (), reply.raw
            jsonschema.validate(
                call.arguments, standard_form(spec.get("parameters", {})), format_checker=jsonschema.FormatChecker()
            )
    assert sum(bool(reply.tool_calls) for reply in replies) >= 16


@pytest.mark.parametrize(
    ("index", "good", "bad"),
    [
        (
            0,
            ["a:1,b:§§", "c:true,b:§{x}\n§,a:-3"],
            ["a:1", "a:1,b:§§,a:2", "a:1.5,b:§§", "a:1,b:§§,d:1", "a:1,b:§§,", "a:1,b:§⟧§"],
        ),
        (1, ["a:-1.5", "a:1.99,b:15"], ["a:2", "a:-1.6", "a:0,b:7"]),
        (2, ["a:1", "a:10", "a:§§", "a:{k:§v§},b:true"], ["a:2", "a:1,b:false"]),
        (3, ["a:[§éé§,§abcd§]"], ["a:[§ab§]", "a:[§a§,§ab§]", "a:[§abcde§,§ab§]", "a:[§ab§,§ab§,§ab§,§ab§]"]),
        (4, ["a:§AB-12§,b:§xq§", "a:§AB-1§,b:§qy/§"], ["a:§AB-§,b:§x§", "a:§AB-1§,b:§y/q§"]),
        (5, ["a:{}", "a:{Due Date:1,é:2},b:[{x:null},1e-07]"], ["a:{k:§v§}"]),
        (6, ["a:null,b:[]", "a:§x§,b:1"], ["a:1,b:1"]),
        (
            8,
            ["children:[{colour:§red§,point:[1,true]}],colour:§blue§,point:[0,false]"],
            ["colour:§red§,point:[1]", "colour:§red§,point:[1,true,1]"],
        ),
        (9, [""], ["a:1"]),
    ],
)
def test_what_a_schema_allows(tokenizer, index, good, bad):
    processor = ToolCallLogitsProcessor(tokenizer, [SCHEMAS[index]])
    assert [body for body in good + bad if allows(processor, tokenizer, f"⟦f{{{body}}}⟧")] == good


def test_the_delimiter_cannot_be_spelt_out(tokenizer):
    processor = ToolCallLogitsProcessor(tokenizer, [tool(a=STRING)])
    ids = encode(tokenizer, "⟦f{a:§") + tokenizer.convert_tokens_to_ids(list(g("§")))
    assert allows(processor, tokenizer, ids[:-1]) and not allows(processor, tokenizer, ids)


def test_many_properties(tokenizer):
    processor = ToolCallLogitsProcessor(tokenizer, [tool(required=["k69"], **{f"k{n}": INTEGER for n in range(70)})])
    assert allows(processor, tokenizer, "⟦f{k1:1,k68:1,k69:1}⟧") and not allows(processor, tokenizer, "⟦f{k1:1}⟧")


THOUGHT = "<|channel>thought\nAny {text}.<channel|>"
TEXTS = {
    "text": THOUGHT + "Hi<turn|>",
    "f": THOUGHT + "⟦f{}⟧<|tool_response>",
    "g": "⟦g{}⟧<eos>",
    "two": "⟦f{}⟧⟦f{}⟧<turn|>",
    "text, f": "Hi⟦f{}⟧",
    "f in thought": "<|channel>thought\nx⟦f{}⟧",
    "unknown": "⟦h{}⟧",
    "ends in thought": "<|channel>thought\nx<turn|>",
    "json": THOUGHT + '{"n": 1}<turn|>',
}


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, TEXTS.keys() - {"unknown"}),
        ({"parallel": False}, TEXTS.keys() - {"unknown", "two"}),
        ({"tool_choice": "none"}, {"text", "ends in thought", "json"}),
        ({"tool_choice": "required"}, {"f", "g", "two", "f in thought"}),
        ({"tool_choice": "g"}, {"g"}),
        ({"tool_choice": {"type": "function", "function": {"name": "f"}}, "parallel": False}, {"f", "f in thought"}),
        ({"response_schema": tool(n=INTEGER)["parameters"]}, {"f", "g", "two", "f in thought", "json"}),
    ],
)
def test_tool_choice(tokenizer, options, allowed):
    processor = ToolCallLogitsProcessor(tokenizer, [tool("f"), tool("g")], **options)
    assert {name for name, text in TEXTS.items() if allows(processor, tokenizer, text)} == allowed


def test_it_starts_from_the_prompts_state(tokenizer):
    processor = ToolCallLogitsProcessor(tokenizer, [SCHEMAS[0]], tool_choice="required")
    assert allows(
        processor, tokenizer, "Free.<channel|>⟦", prompt="⟦f{}⟧<|tool_response><tool_response|><|channel>thought\n"
    )
    assert allows(processor, tokenizer, "b:§§}⟧", prompt=NEW_TURN + "⟦f{a:1,")
    assert not allows(processor, tokenizer, "a:", prompt=NEW_TURN + "⟦f{a:1,")
    assert allows(processor, tokenizer, "anything", prompt=NEW_TURN + "⟦broken")


def test_response_schema(model, tokenizer):
    replies = sample(model, tokenizer, ToolCallLogitsProcessor(tokenizer, None, response_schema=Tree), 10)
    finished = [reply for reply in replies if reply.finish_reason == "stop"]
    assert len(finished) >= 7
    for reply in finished:
        jsonschema.validate(json.loads(reply.content), Tree.model_json_schema())


def test_a_call_is_never_forced_shut(model, tokenizer):
    processor = ToolCallLogitsProcessor(tokenizer, [tool(a=STRING)])
    (ids,) = generate(model, tokenizer, "⟦f{a:§/home/me/old§}⟧", after=[processor], max_new_tokens=14)
    assert len(parse_ids(ids, tokenizer).invalid_calls) == 1


@pytest.mark.parametrize("as_answer", [False, True])
def test_one_warning_names_each_keyword_that_is_not_enforced(tokenizer, as_answer):
    unique = {"type": "array", "uniqueItems": True}
    overlapping = {"oneOf": [INTEGER, {"type": "number"}]}
    spec = tool(
        a=unique, b={**unique, "minItems": 1}, c={"type": "string", "pattern": "(?=x)", "format": "path"}, d=overlapping
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ToolCallLogitsProcessor(
            tokenizer, None if as_answer else [spec], response_schema=spec["parameters"] if as_answer else None
        )
    assert [str(warning.message).split("'")[2] for warning in caught] == ["format", "oneOf", "pattern", "uniqueItems"]


@pytest.mark.parametrize(
    ("tools", "choice", "advice"),
    [
        ([tool()], "g", "one of 'f'"),
        ([], "required", "needs tools"),
        ([tool(required=["a"], a={"type": "integer", "minimum": 2, "maximum": 1})], "auto", "conflict"),
    ],
)
def test_mistakes(tokenizer, tools, choice, advice):
    with pytest.raises(ValueError, match=advice):
        ToolCallLogitsProcessor(tokenizer, tools, tool_choice=choice)


def test_empty_properties_mean_no_arguments_but_any_inner_keys(tokenizer):
    processor = ToolCallLogitsProcessor(tokenizer, [tool("f"), tool("g", a={"type": "object", "properties": {}})])
    assert allows(processor, tokenizer, "⟦g{a:{x:1}}⟧") and not allows(processor, tokenizer, "⟦f{x:1}⟧")


def test_a_schema_that_recurses_through_merged_parts_stays_small(tokenizer):
    inner, count = {"properties": {"k": {"$ref": "#"}}}, {"properties": {"k": {"$ref": "#"}, "n": INTEGER}}
    tools = [{"name": "f", "parameters": {"anyOf": [{"allOf": [inner, count]}, inner]}}]
    nested = "⟦f" + "{k:" * 30 + "{n:%s}" + "}" * 30 + "⟧"
    assert parse(g(nested % "§1§"), tools=tools).tool_calls[0].repairs == ("schema_scalar",)
    assert allows(ToolCallLogitsProcessor(tokenizer, tools), tokenizer, "⟦f{k:{k:{n:1}}}⟧")
    assert build_prompt(tokenizer, user("Hi"), tools=tools)["input_ids"].numel() < 20_000

"""`tokenizer.parse_response`, with transformers' arguments and shapes, and our parser."""

from collections.abc import Sequence
from copy import copy, deepcopy
from functools import partial
from typing import cast

from ..core.types import Json, JsonObject, Tokenizer
from ..tools.tool import ToolSpecs, read_tools
from .calls.call import CallRules
from .markers import (
    CALL,
    CALL_END,
    DELIMITER,
    EOS,
    LABEL,
    RESPONSE,
    RESPONSE_END,
    THOUGHT,
    THOUGHT_END,
    TURN,
    TURN_END,
    split_markers,
)
from .parser import as_prompt
from .prompt import Prompt, guess_prompt
from .turn import Turn, discard
from .vocabulary import IdDecoder, TokenIds, as_ids, text_tokenizer, vocabulary_of

_Given = str | Sequence[str] | TokenIds  # text or ids, of one response or a batch

# trl and the pipelines call `parse_response` only on a tokenizer that has a template. This one is for those that have
# none, and describes the format as far as transformers' own parser can follow it.
_TEMPLATE = {
    "start_anchor": [f"{TURN}model\n", str(RESPONSE_END)],
    "defaults": {"role": "assistant"},
    "fields": {
        "thinking": {"open": f"{THOUGHT}{LABEL}\n", "close": str(THOUGHT_END), "content": "text"},
        "content": {"close": [str(TURN_END), str(RESPONSE), str(EOS)], "content": "text"},
        "tool_calls": {
            "open_pattern": CALL.replace("|", r"\|") + r"call:(?P<name>[\w.:/-]+)",
            "close": str(CALL_END),
            "repeats": True,
            "content": "json",
            "content_args": {"unquoted_keys": True, "string_delims": [[str(DELIMITER)] * 2]},
            "transform": {"type": "function", "function": {"name": "{name}", "arguments": "{content}"}},
        },
    },
}


def with_parse_response(tokenizer: Tokenizer) -> Tokenizer:
    """The copy keeps its class, so it saves and loads as that. A processor hands the call on to its tokenizer."""
    vocabulary_of(tokenizer)
    inner = deepcopy(text_tokenizer(tokenizer))
    inner.parse_response = partial(_parse_response, inner)
    if getattr(inner, "response_template", ...) is None:
        inner.response_template = deepcopy(_TEMPLATE)
    if text_tokenizer(tokenizer) is tokenizer:
        return cast(Tokenizer, inner)
    processor = copy(tokenizer)
    vars(processor)["tokenizer"] = inner
    return processor


def _parse_response(
    tokenizer: Tokenizer,
    response: _Given,
    schema: Json = None,
    *,
    prefix: _Given | None = None,
    tools: ToolSpecs | None = None,
) -> Json:
    if schema is not None:  # the caller describes some other format
        return type(text_tokenizer(tokenizer)).parse_response(tokenizer, response, schema, prefix=prefix, tools=tools)
    responses, is_batch = _sequences(response)
    prefixes, has_each = _sequences(prefix)
    if has_each and prefixes and len(prefixes) != len(responses):
        raise ValueError(f"There are {len(responses)} responses, but {len(prefixes)} prefixes. Pass one, or one each.")
    prefixes = prefixes if has_each and prefixes else (prefixes or [""]) * len(responses)
    messages = [_message(tokenizer, *pair, tools) for pair in zip(responses, prefixes, strict=True)]
    return messages if is_batch else messages[0]


def _sequences(given: _Given | None) -> tuple[list[Json], bool]:
    """Each text or list of ids, and whether they came as a batch."""
    given = given.tolist() if given is not None and hasattr(given, "tolist") else given
    if isinstance(given, list | tuple) and not (given and isinstance(given[0], int)):
        return [one.tolist() if hasattr(one, "tolist") else one for one in given], True
    return [given], False


def _message(
    tokenizer: Tokenizer, response: str | TokenIds, prefix: str | TokenIds | None, tools: ToolSpecs | None
) -> JsonObject:
    """As in transformers, the message includes what the prefix had begun, and has only the fields that were written."""
    vocabulary = vocabulary_of(tokenizer)
    pieces = (
        split_markers(response) if isinstance(response, str) else IdDecoder(vocabulary).decode_all(as_ids(response))
    )
    prompt = guess_prompt(pieces) if prefix is None else as_prompt(prefix, vocabulary)
    turn = Turn(discard, Prompt(declared=prompt.declared), read_tools(tools), CallRules())
    turn.feed([*prompt.prefill, *pieces])
    reply = turn.finish(from_ids=False)
    calls = [
        {"type": "function", "function": {"name": one.name, "arguments": one.arguments}} for one in reply.tool_calls
    ]
    fields = {"thinking": reply.reasoning, "content": reply.content, "tool_calls": calls}
    return {"role": "assistant", **{name: value for name, value in fields.items() if value}}

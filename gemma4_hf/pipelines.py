"""Pipelines whose results are parsed from the ids."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

from transformers import Pipeline, TextGenerationPipeline
from transformers.pipelines.base import pad_collate_fn
from transformers.utils.chat_template_utils import Chat as StockChat

from .core.models import to_model
from .core.types import Json, Kwargs, Tokenizer
from .decoding.loop import running
from .generation.generate_call import GenerateCall
from .generation.generation import Generation
from .generation.options import NAMES, Options, with_our_names
from .parsing.markers import THINK, TOOL, TURN
from .parsing.reply import Reply
from .parsing.responses import with_parse_response
from .parsing.vocabulary import vocabulary_of
from .prompts.build import encode_chat
from .prompts.history import read_history, take_prefill

_OPTIONS = {*NAMES, "enable_thinking", "streamer"}
_STAGES = ("_preprocess_params", "_forward_params", "_postprocess_params")
_KINDS = {"TextGenerationPipeline", "ImageTextToTextPipeline", "AnyToAnyPipeline"}
_OURS = "gemma4_options"  # the keyword under which each stage gets our options

if TYPE_CHECKING:
    _Stock = Any
else:
    _Stock = object


@dataclass
class _Replies:
    """Those to one prompt. The stock classes would look into a list or a tuple."""

    replies: list[Reply]


class _Parsing(_Stock):  # type: ignore[misc]
    """Goes in front of a stock pipeline class, and leaves batching and datasets to it."""

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        return super().__call__(*map(_with_content, inputs), **options)

    def _sanitize_parameters(self, **options: Any) -> tuple[dict[str, Any], ...]:
        """Called first with the options of construction, and then with those of each call."""
        given = with_our_names({name: options.pop(name) for name in _OPTIONS & options.keys()})
        if given.get("processor_kwargs") and not self._is_text_only:  # the stock class needs them for a plain prompt
            options["processor_kwargs"] = given["processor_kwargs"]
        stages = super()._sanitize_parameters(**options)
        if not hasattr(self, "_made_with"):
            self._made_with = given
            return tuple(stages)
        ours = _with_pipeline_defaults(self._made_with | given)
        return tuple({**stage, _OURS: ours} for stage in stages)

    def preprocess(self, inputs: Any, **options: Any) -> Any:
        ours: Options = options.pop(_OURS)
        if isinstance(inputs, list) and inputs and isinstance(inputs[0], Mapping):
            inputs = StockChat(_with_content(inputs))  # a chat from a dataset
        if not hasattr(inputs, "messages"):
            if ours.tools or ours.thinking or (options.get("tokenizer_encode_kwargs") or {}).get("enable_thinking"):
                _check_rendered(inputs, ours)
            return super().preprocess(inputs, **options)
        if options.get("truncation"):
            raise ValueError("Truncating a chat would cut off the model's turn. Drop old messages instead.")
        variables = dict(options.get("tokenizer_encode_kwargs") or {})
        thinking = variables.pop("enable_thinking", False) or ours.thinking
        encoded = encode_chat(
            self._encoder,
            inputs.messages,
            ours.tools,
            thinking,
            continue_last=options.get("continue_final_message") is not False,
            template_options=variables,
            instruction=ours.instruction,
            processor_kwargs=ours.processor_kwargs or options.get("processor_kwargs"),
            **{name: options[name] for name in ("load_audio_from_video",) if name in options},
        )
        if self._is_text_only:
            return {**encoded, "prompt_text": inputs}
        return {**to_model(encoded, self.model), "text": inputs}

    def forward(self, model_inputs: Kwargs, **options: Any) -> Any:
        """The stock one also moves the tensors to the device and back."""
        with running(self.model):
            return super().forward(model_inputs, **options)

    def _forward(self, model_inputs: Kwargs, **options: Any) -> Any:
        ours: Options = options.pop(_OURS)
        given = options if self._is_text_only else options.get("generate_kwargs") or {}
        given = {**self._stock_settings(given), **ours.generate, **given}
        generation = Generation(self.model, self._encoder, replace(ours, generate=given), default_limit=None)
        if (ids := model_inputs.get("input_ids")) is not None and ids.shape[-1]:
            generation.check_prompt(ids)
        call = GenerateCall(generation, 0 if ids is None else ids.shape[-1])
        generate = call.arguments({})
        output = super()._forward(model_inputs, **(generate if self._is_text_only else {"generate_kwargs": generate}))
        sequences = output["generated_sequence"].cpu()
        replies = [call.read_reply(ids, row) for row, ids in enumerate(sequences.reshape(-1, sequences.shape[-1]))]
        each = len(replies) // len(sequences)
        # A batch is taken apart by prompts.
        return {**output, _OURS: [_Replies(replies[at : at + each]) for at in range(0, len(replies), each)]}

    def _stock_settings(self, given: Kwargs) -> dict[str, Any]:
        """What the stock class would add later, by when our own values would hide it."""
        if "generation_config" in given:
            return {}
        if not hasattr(self, "_generate_kwargs"):  # as in transformers 5.5
            return {"generation_config": self.generation_config}
        return dict(self._generate_kwargs)

    def postprocess(self, model_outputs: Kwargs, **options: Any) -> list[dict[str, Any]]:
        groups = model_outputs[_OURS] if isinstance(model_outputs[_OURS], list) else [model_outputs[_OURS]]
        replies = [reply for group in groups for reply in group.replies]
        wanted = getattr(options.get("return_type"), "name", "FULL_TEXT")
        sequences = model_outputs["generated_sequence"]
        sequences = sequences.reshape(-1, sequences.shape[-1])
        prompts = model_outputs["prompt_text"]
        prompts = prompts if isinstance(prompts, list) else [prompts]
        records = []
        for index, ids in enumerate(sequences):
            prompt = prompts[index * len(prompts) // len(sequences)]
            reply = replies[index]
            record = self._stock_fields(model_outputs, index, prompt)
            if wanted == "TENSORS":
                record["generated_token_ids"] = ids.tolist() if self._is_text_only else ids
            elif wanted == "NEW_TEXT":
                record["generated_text"] = reply.content
            else:
                record["generated_text"] = _full_text(prompt, reply, options.get("continue_final_message") is not False)
            records.append({**record, "reply": reply})
        return records

    def _stock_fields(self, model_outputs: Kwargs, index: int, prompt: Any) -> dict[str, Any]:
        """The stock `postprocess` can't supply these: its own parser may raise, and 5.5 drops extra sequences."""
        if not self._is_text_only:
            return {"input_text": getattr(prompt, "messages", prompt)}
        extras = model_outputs.get("additional_outputs") or model_outputs  # such as scores; 5.5 nests them
        return {
            name: value.flatten(0, 1)[index].tolist()
            for name, value in extras.items()
            if name not in ("generated_sequence", "input_ids") and getattr(value, "ndim", 0) > 1
        }

    @property
    def _is_text_only(self) -> bool:
        return isinstance(self, TextGenerationPipeline)

    @property
    def _encoder(self) -> Tokenizer:
        encoder: Tokenizer = self.tokenizer if self._is_text_only else self.processor
        return encoder


class Gemma4Pipeline(_Parsing, TextGenerationPipeline):  # type: ignore[misc]
    """`pipeline("text-generation", model=..., pipeline_class=Gemma4Pipeline)`.

    Each result keeps its stock shape, with the parsed message in it, and gains `"reply"`. Beside the stock options it
    takes a `streamer` and the options of `stream`. The grammar and the loop guard are off unless asked for.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if (task := options.get("task")) in ("image-text-to-text", "any-to-any"):
            raise ValueError(f'Gemma4Pipeline takes only text. Use with_parsing(pipeline("{task}", model=...)).')
        super().__init__(*arguments, **options)  # type: ignore[no-untyped-call]


def with_parsing(pipe: Pipeline | Tokenizer) -> Any:
    """A copy of a pipeline, a tokenizer or a processor that reads the model's output with this package's parser.

    A text-generation, image-text-to-text or any-to-any pipeline then works like `Gemma4Pipeline`. A tokenizer or a
    processor gets our `parse_response`, with the same arguments and shapes, which is what trl's `GRPOTrainer` and the
    stock pipelines call. It can be copied and pickled, and it saves as its stock class.
    """
    if not isinstance(pipe, Pipeline) and hasattr(getattr(pipe, "tokenizer", pipe), "backend_tokenizer"):
        return with_parse_response(pipe)
    if isinstance(pipe, _Parsing):
        return pipe
    if not _KINDS & {kind.__name__ for kind in type(pipe).__mro__}:
        raise TypeError(
            "Pass a tokenizer, a processor, or a text-generation, image-text-to-text or any-to-any pipeline, "
            f"not {type(pipe).__name__}."
        )
    assert isinstance(pipe, Pipeline)
    stock: type = type(pipe)
    parsing: Any = object.__new__(_parsing_class(stock))
    vars(parsing).update(vars(pipe))
    vocabulary_of(parsing._encoder)
    try:
        pad_collate_fn(pipe.tokenizer, pipe.feature_extractor)
    except ValueError:  # transformers 5.5 would refuse every batch, because audio pads on the other side
        parsing.feature_extractor = None
    # Options given when the pipeline was made were sorted by the stock class.
    made_with = {name: value for name, value in pipe._preprocess_params.items() if name in _OPTIONS}
    parsing._sanitize_parameters(**made_with)
    for stage in _STAGES:
        setattr(parsing, stage, {name: value for name, value in getattr(pipe, stage).items() if name not in made_with})
    return parsing


@cache
def _parsing_class(stock: type) -> type:
    return Gemma4Pipeline if stock is TextGenerationPipeline else type(stock.__name__, (_Parsing, stock), {})


def _with_pipeline_defaults(given: Kwargs) -> Options:
    given = {name: value for name, value in given.items() if value is not None}
    asks_for_grammar = "tool_choice" in given or "response_schema" in given
    return Options.read({"constrain": asks_for_grammar and "check", "stop_loops": False, **given})


def _check_rendered(inputs: object, ours: Options) -> None:
    """A plain string goes to the model as it is, so it must already have what `tools` and `thinking` would add."""
    text = str(inputs.get("text") if isinstance(inputs, Mapping) else inputs)
    if TURN not in text or (ours.tools and TOOL not in text) or (ours.thinking and THINK not in text):
        raise ValueError(
            "A plain string goes to the model as it is, so tools and thinking can't be put in it. "
            "Pass a chat, as in [{'role': 'user', 'content': text}]."
        )


def _with_content(inputs: Json) -> Json:
    """Stock pipelines refuse a message with no `content`, which one with calls often lacks."""
    if isinstance(inputs, list):
        return [_with_content(item) for item in inputs]
    return (
        {**inputs, "content": ""}
        if isinstance(inputs, dict) and "role" in inputs and "content" not in inputs
        else inputs
    )


def _full_text(prompt: Any, reply: Reply, continue_last: bool) -> Any:
    if not hasattr(prompt, "messages"):
        return (prompt or "") + reply.content
    messages = list(prompt.messages)
    if continue_last and (prefill := take_prefill(read_history(messages))):
        reasoning = prefill.reasoning + (reply.reasoning or "")
        reply = replace(reply, reasoning=reasoning or None, content=prefill.text + reply.content)
        if not messages[-1].get("tool_responses"):
            messages.pop()
        else:
            messages[-1] = {**messages[-1], "content": ""}
    return [*messages, reply.to_message()]

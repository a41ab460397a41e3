"""The decoding loop. It differs from transformers' own only in how many positions a forward pass reads."""

import inspect
from time import perf_counter
from typing import Any

import torch
from torch.nn.functional import pad
from transformers.generation import utils as stock

from ...hooks import caller
from ...parsing.vocabulary import vocabulary_of
from ...tools.answers import read_answer
from ...tools.tool import ToolSpecs, read_tools
from ..models import CACHE_KEYWORD, decodes_plainly
from ..tape import Tape, can_tape
from .costs import Costs, measured_costs
from .guessing import Guesser

_STREAMS_BEFORE_CRITERIA = not hasattr(stock, "StopCheck")  # as transformers 5.5 does


class Drafts:
    """Checks guessed tokens many at a time: `model.generate(..., custom_generate=Drafts(tokenizer, tools))`.

    The output is that of the ordinary loop, which runs wherever this one can't. No second model is needed.

    Args:
        tokenizer: A tokenizer or processor.
        tools: Functions or schemas, to guess calls from. Text in the conversation is guessed from in any case.
        response_schema: A JSON Schema or type, to guess the answer from.
        adaptive: Measure what a block costs on this model, and guess only where that pays. False leaves the clock out.
    """

    decodes_plainly = True  # so a kept cache is safe with it

    def __init__(
        self, tokenizer: Any, tools: ToolSpecs | None = None, response_schema: Any = None, adaptive: bool = True
    ) -> None:
        vocabulary_of(tokenizer)
        answer = read_answer(response_schema)
        self._tokenizer, self._tools = tokenizer, read_tools(tools) or []
        self._answer = answer.schema if answer else None
        self._adaptive = adaptive

    def __call__(
        self,
        model: Any,
        input_ids: torch.Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **model_kwargs: Any,
    ) -> Any:
        hooks = {"logits_processor": logits_processor, "stopping_criteria": stopping_criteria}
        # generate() keeps these back from a loop that isn't its own.
        kept_back = map(caller.generate_local, ("synced_gpus", "assistant_model", "streamer"))
        extras = model._extract_generation_mode_kwargs(None, {}, *kept_back)
        if not _applies(input_ids, generation_config, model_kwargs, extras):
            return self._ordinary_loop(model, input_ids, generation_config, extras, **hooks, **model_kwargs)
        guesser = Guesser(self._tokenizer, self._tools, self._answer, input_ids[0].cpu().numpy())
        writer = _Writer(input_ids, generation_config, extras.get("streamer"), **hooks)
        costs = measured_costs(model) if self._adaptive else Costs()
        with Tape(model_kwargs[CACHE_KEYWORD]) as tape:
            _decode(_Reader(model, input_ids, generation_config, model_kwargs, tape), writer, guesser, costs)
        return writer.finish(model_kwargs[CACHE_KEYWORD])

    def _ordinary_loop(self, model: Any, ids: torch.Tensor, config: Any, extras: dict[str, Any], **rest: Any) -> Any:
        mode = config.get_generation_mode(extras.get("assistant_model"))
        model._validate_generation_mode(mode, config, extras)
        if (loop := getattr(type(model), stock.GENERATION_MODES_MAPPING[mode], None)) is None:
            raise ValueError(f"transformers loads {mode.value} as a loop of its own. Leave out custom_generate.")
        if "inputs_tensor" in inspect.signature(loop).parameters:
            extras["inputs_tensor"] = caller.generate_local("inputs_tensor")
        return loop(model, ids, generation_config=config, **extras, **rest)


def _applies(ids: torch.Tensor, config: Any, model_kwargs: dict[str, Any], extras: dict[str, Any]) -> bool:
    return (
        len(ids) == 1
        and all(decodes_plainly(model, {"generation_config": config, **extras}) for model in caller.generating_models())
        and can_tape(model_kwargs.get(CACHE_KEYWORD))
        and not (config.output_attentions or config.output_hidden_states)
        and all(model_kwargs.get(name) is None for name in ("inputs_embeds", "per_layer_inputs"))
    )


def _decode(reader: "_Reader", writer: "_Writer", guesser: Guesser, costs: Costs) -> None:
    while not writer.is_done:
        guess, is_prompt = guesser.guess(), reader.is_at_prompt
        count = costs.worth_checking(guess.chances[: writer.room - 1], guesser.trust(guess))
        block, started = guess.ids[:count], perf_counter()
        logits = reader.read(writer.ids, block)
        written = [writer.choose(logits[:, 0])]
        if not is_prompt:
            costs.record(count, perf_counter() - started)  # only now has a GPU surely done the pass
        writer.commit()
        while not writer.is_done and written == block[: len(written)]:
            written.append(writer.choose(logits[:, len(written)]))
            writer.commit()
        reader.take_back(count + 1 - len(written))
        guesser.take(written, guess, count)


class _Reader:
    """Runs the model over what it has not read yet, and a guess."""

    def __init__(self, model: Any, ids: torch.Tensor, config: Any, model_kwargs: dict[str, Any], tape: Tape) -> None:
        self.is_at_prompt = True
        self._model, self._kwargs, self._tape = model, model_kwargs, tape
        self._cache, self._prompt_length = model_kwargs[CACHE_KEYWORD], ids.shape[1]
        mask = model_kwargs.get("attention_mask")
        whole = getattr(config, "_mask_length", -1) if mask is None else mask.shape[1]
        # Beside a cache, the ids may be the whole prompt or only its new part.
        self._unread = ids.shape[1] - (self._cache.get_seq_length() if whole == ids.shape[1] else 0)

    def read(self, ids: torch.Tensor, block: list[int]) -> torch.Tensor:
        """The logits after the last id, and after each guessed one."""
        if block:
            ids = torch.cat([ids, ids.new_tensor([block])], 1)
        kwargs = _grown(self._kwargs, ids.shape[1] - self._prompt_length)
        if "logits_to_keep" in kwargs:
            kwargs["logits_to_keep"] = len(block) + 1
        inputs = self._model.prepare_inputs_for_generation(
            ids, next_sequence_length=self._unread + len(block), is_first_iteration=self.is_at_prompt, **kwargs
        )
        self.is_at_prompt, self._unread = False, 1
        logits: torch.Tensor = self._model(**inputs, return_dict=True).logits
        return logits[:, -len(block) - 1 :]

    def take_back(self, count: int) -> None:
        if count:
            self._tape.rewind(self._cache.get_seq_length() - count)


def _grown(prompt_kwargs: dict[str, Any], more: int) -> dict[str, Any]:
    kwargs = dict(prompt_kwargs)
    for name, filler in (("attention_mask", 1), ("token_type_ids", 0), ("mm_token_type_ids", 0)):
        if kwargs.get(name) is not None:
            kwargs[name] = pad(kwargs[name], (0, more), value=filler)
    if (positions := kwargs.get("position_ids")) is not None:
        later = positions[..., -1:] + torch.arange(1, more + 1, device=positions.device)
        kwargs["position_ids"] = torch.cat([positions, later], -1)
    return kwargs


class _Writer:
    """Takes one position at a time through the processors, the criteria and the streamer."""

    def __init__(
        self, ids: torch.Tensor, config: Any, streamer: Any, logits_processor: Any, stopping_criteria: Any
    ) -> None:
        self.ids = ids
        self.is_done = False
        self._config, self._streamer = config, streamer
        self._processors, self._criteria = logits_processor, stopping_criteria
        self._scores: Any = () if config.return_dict_in_generate and config.output_scores else None
        self._logits: Any = () if config.return_dict_in_generate and config.output_logits else None

    @property
    def room(self) -> int:
        return max(int(self._config.max_length) - self.ids.shape[1], 1)

    def choose(self, logits: torch.Tensor) -> int:
        logits = logits.to(copy=True, dtype=torch.float32, device=self.ids.device)
        scores = self._processors(self.ids, logits)
        if self._scores is not None:
            self._scores += (scores,)
        if self._logits is not None:
            self._logits += (logits,)
        if self._config.do_sample:
            token = torch.multinomial(scores.softmax(-1), num_samples=1).squeeze(1)
        else:
            token = scores.argmax(-1)
        self.ids = torch.cat([self.ids, token[:, None]], 1)
        self._token = token.cpu()
        return int(self._token)

    def commit(self) -> None:
        if self._streamer is not None and _STREAMS_BEFORE_CRITERIA:
            self._streamer.put(self._token)
        self.is_done = bool(self._criteria(self.ids, self._scores))
        if self._streamer is not None and not _STREAMS_BEFORE_CRITERIA:
            self._streamer.put(self._token)

    def finish(self, cache: Any) -> Any:
        if self._streamer is not None:
            self._streamer.end()
        if not self._config.return_dict_in_generate:
            return self.ids
        outputs = {"sequences": self.ids, "scores": self._scores, "logits": self._logits, CACHE_KEYWORD: cache}
        return stock.GenerateDecoderOnlyOutput(**outputs)

"""Drafts from one of Google's drafters, such as google/gemma-4-E2B-it-assistant.

A drafter is a few layers with no cache of their own. Each step takes a token's embedding and a hidden state, attends to
the model's own keys and values, and gives the next token and hidden state. Only its best token is used, and the model's
own draw is compared with that, so sampling stays exact.
"""

from time import perf_counter

import torch

from ...core.types import Model
from ...parsing.vocabulary import common_length
from ..forward import ModelRunner
from ..memory import own_layer_types
from .proposer import Draft, draftable

_LONGEST = 8  # tokens. At 80% a token, the next would be right one time in seven


class DrafterProposer:
    def __init__(self, drafter: Model, runner: ModelRunner) -> None:
        width = runner.model.config.get_text_config().hidden_size
        if drafter.config.backbone_hidden_size != width:
            raise ValueError(
                f"This drafter was made for a model of width {drafter.config.backbone_hidden_size}, not {width}. "
                "Use the one named after your checkpoint, as google/gemma-4-E2B-it-assistant is."
            )
        self._drafter, self._runner = drafter, runner
        self._record = runner.costs.record_of(drafter)
        self._last_layers = {kind: index for index, kind in enumerate(own_layer_types(runner.model))}
        self._hidden: torch.Tensor | None = None  # from which the model chose its last token
        self._last = 0
        self._drafted: list[int] = []
        runner.wants_hidden = True

    def propose(self) -> Draft:
        chances = [] if self._hidden is None else [self._record.chance**count for count in range(1, _LONGEST + 1)]
        return Draft(chances, self._draft, self._runner.costs.effort(self._record, self._runner.batch_size))

    def take(self, written: list[int]) -> None:
        right = common_length(self._drafted, written)
        self._record.count(right, min(right + 1, len(self._drafted), len(written)))
        assert self._runner.hidden is not None
        self._hidden = self._runner.hidden[:, len(written) - 1 : len(written)]
        self._last, self._drafted = written[-1], []

    def _draft(self, count: int) -> list[int]:
        runner, hidden, started = self._runner, self._hidden, perf_counter()
        assert hidden is not None
        length, embed = runner.states.length, runner.model.get_input_embeddings()
        # Only up to the last accepted token: the layers also showed the latest pass the rejected ones.
        shared = {kind: runner.states.seen(index, range(length)) for kind, index in self._last_layers.items()}
        position = torch.tensor([[length]], device=self._drafter.device)
        mask = None if runner.mask is None else torch.nn.functional.pad(runner.mask, (0, length), value=1)[:, :length]
        tokens = [torch.tensor([[self._last]], device=hidden.device)]
        for _ in range(count):
            joined = torch.cat([embed(tokens[-1]).to(hidden.device), hidden], -1).to(self._drafter.dtype)
            output = self._drafter(
                inputs_embeds=joined,
                attention_mask=mask,
                position_ids=position,
                shared_kv_states=shared,
                use_cache=False,
            )
            tokens.append(output.logits.argmax(-1))
            hidden = output.last_hidden_state
        self._drafted = torch.cat(tokens[1:], 1)[0].tolist()
        self._record.seconds.add((perf_counter() - started) / count, runner.costs.passes)
        return draftable(self._drafted)

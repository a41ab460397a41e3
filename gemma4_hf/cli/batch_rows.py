"""From the rows of a batch file to replies. A row that fails becomes the text of its error."""

import json
from dataclasses import dataclass
from typing import Any

import torch

from ..chat.batching import generate_replies
from ..chat.prompt import build_prompt
from ..chat.steering import processors_for, tools_to_parse
from ..hooks.tool_calls import GrammarTooComplex
from ..parsing.reply import Reply
from ..parsing.tools import Tool, read_tools
from .errors import first_line
from .files import Record


@dataclass(frozen=True)
class Settings:
    model: str
    tools: list[Tool] | None
    thinking: bool
    thinking_budget: int | None
    tool_choice: str
    max_new_tokens: int

    def identity(self) -> list[Any]:
        """Part of each stored fingerprint: if this changes for the same options, old runs can't resume."""
        tools = [[tool.name, tool.description, tool.parameters] for tool in self.tools or ()]
        return [
            self.model.rstrip("/"),
            tools,
            self.thinking,
            self.thinking_budget,
            self.tool_choice,
            self.max_new_tokens,
        ]


class Answerer:
    def __init__(self, model: Any, tokenizer: Any, settings: Settings) -> None:
        self._model = model
        self._tokenizer = tokenizer
        self._settings = settings

    def answer(self, records: list[Record]) -> list[Reply | str]:
        outcomes: dict[int, Reply | str] = {}
        # One grammar serves a whole generate(), so rows with tools of their own go in groups.
        groups: dict[str, tuple[list[Tool] | None, list[Any], dict[int, torch.Tensor]]] = {}
        for index, record in enumerate(records):
            try:
                messages, own_tools = _read_row(record)
                key = json.dumps(own_tools)
                if key not in groups:
                    tools = self._settings.tools if own_tools is None else read_tools(own_tools)
                    processors = processors_for(
                        self._tokenizer, tools, self._settings.thinking_budget, self._settings.tool_choice
                    )
                    groups[key] = tools, processors, {}
                inputs = build_prompt(self._tokenizer, messages, tools=groups[key][0], thinking=self._settings.thinking)
                groups[key][2][index] = inputs["input_ids"][0]
            except Exception as error:  # a row can be wrong in any way, and none may end the run
                outcomes[index] = first_line(error)
        for tools, processors, prompts in groups.values():
            if prompts:
                outcomes.update(zip(prompts, self._generate(list(prompts.values()), tools, processors), strict=True))
        return [outcomes[index] for index in range(len(records))]

    def _generate(
        self, prompts: list[torch.Tensor], tools: list[Tool] | None, processors: list[Any]
    ) -> list[Reply | str]:
        callable_tools = tools_to_parse(tools, self._settings.tool_choice)
        try:
            limit = self._settings.max_new_tokens
            return [
                *generate_replies(
                    self._model, self._tokenizer, prompts, callable_tools, processors, max_new_tokens=limit
                )
            ]
        except (torch.OutOfMemoryError, GrammarTooComplex) as error:
            if len(prompts) == 1:
                return [first_line(error)]
        # Outside the handler, so that the failed attempt's memory is free again.
        half = len(prompts) // 2
        return self._generate(prompts[:half], tools, processors) + self._generate(prompts[half:], tools, processors)


def _read_row(record: Record) -> tuple[Any, Any]:
    row = record.value
    if record.error:
        raise ValueError(record.error)
    if isinstance(row, dict) and row.get("messages") is not None:
        return row["messages"], row.get("tools")
    if isinstance(row, dict) and isinstance(row.get("prompt"), str):
        return [{"role": "user", "content": row["prompt"]}], row.get("tools")
    raise ValueError('a row must be an object with "messages", or with "prompt" as text')

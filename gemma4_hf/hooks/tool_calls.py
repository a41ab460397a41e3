"""Constrained decoding: which tokens may come at each place in a turn, and the processor that masks the rest."""

import warnings
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import torch
from llguidance import LLMatcher
from transformers import LogitsProcessor

from ..core import internals
from ..core.types import Tokenizer
from ..grammar import slips
from ..grammar.compiler import answer_grammar, call_grammar, opening_grammar
from ..grammar.engine import Engine, Matching, engine_for
from ..grammar.masks import Mask, Masker, allows_all, set_bits, yield_to
from ..parsing.endings import Endings
from ..parsing.markers import BOUNDARIES, CALL, CALL_END, END_IDS, THOUGHT
from ..parsing.vocabulary import vocabulary_of
from ..tools.choice import ToolChoice, choose_tools, names_a_tool
from ..tools.response_schema import SchemaSpec, read_answer
from ..tools.tool import Tool, ToolSpecs, read_tools
from .place import MOST_THOUGHTS, Place
from .tracker import Row, check_one_token_at_a_time, follow

_LEAVE_TURN = tuple(sorted(marker.id for marker in BOUNDARIES))


class Rule(NamedTuple):
    """Either any token but the `banned`, or only those of the `grammar` and the `allowed`."""

    free: bool = True
    banned: tuple[int, ...] = ()
    grammar: Literal["call", "answer"] | None = None
    allowed: tuple[int, ...] = ()


@dataclass(frozen=True)
class Policy:
    may_call: bool
    must_call: bool
    parallel: bool
    json_answer: bool
    forces_arguments: bool

    @property
    def decides_the_end(self) -> bool:
        return self.must_call or self.json_answer or not self.parallel

    def rule(self, place: Place, own_ends: tuple[int, ...] = ()) -> Rule:
        """`own_ends` are a fine-tune's end tokens."""
        if place.phase == "call" and self.may_call:
            if not self.forces_arguments:
                return Rule(free=False, grammar="call") if self.must_call else Rule()
            return Rule(free=False, grammar="call", banned=() if self.parallel else (CALL.id,))
        may_call = self.may_call and (self.parallel or not place.calls)
        if self.may_call and not may_call and place.phase in ("ready", "answer"):
            return Rule(free=False, allowed=END_IDS + own_ends)  # with its marker banned, a call is written without
        constrained = self.must_call or self.json_answer
        if not constrained or place.phase in ("thought", "call", "ended", "header"):
            owes_more = constrained and place.phase == "thought" and not place.calls
            return Rule(banned=(() if may_call else (CALL.id,)) + (_LEAVE_TURN + own_ends if owes_more else ()))
        calls = (CALL.id,) if may_call else ()
        if place.calls:
            return Rule(free=False, allowed=calls + END_IDS + own_ends)
        openers = calls + ((THOUGHT.id,) if place.thoughts < MOST_THOUGHTS else ())
        if self.must_call:
            return Rule(free=False, allowed=openers)
        return Rule(free=False, grammar="answer", allowed=openers if place.phase == "ready" else ())


class GrammarTooComplex(RuntimeError):
    """llguidance ran into one of its limits in the middle of a call."""


class ToolCallLogitsProcessor(LogitsProcessor):
    """Constrained decoding: masks each token that would make a call break its tool's schema. Thoughts aren't masked.

    It always forces, so a call that the model meant otherwise can come out as a different, valid call. `stream()` and
    `Chat` by default report such a call instead. One that runs out of tokens is an `InvalidCall`.

    Args:
        tokenizer: A tokenizer or processor.
        tools: Functions or schemas.
        tool_choice: "auto", "none", "required", a tool's name, or OpenAI's `{"type": "function", "function": …}`.
        parallel: Allow more than one call in a turn.
        response_schema: A JSON Schema, or a type such as a pydantic model, that the answer must fit.
        limits: Also hold calls to bounds, lengths, counts, patterns and formats, which can cut or alter a value.
    """

    supports_continuous_batching = False
    _forces_arguments = True

    def __init__(
        self,
        tokenizer: Tokenizer,
        tools: ToolSpecs | None,
        *,
        tool_choice: ToolChoice = "auto",
        parallel: bool = True,
        response_schema: SchemaSpec = None,
        limits: bool = True,
    ) -> None:
        callable_tools, must_call = choose_tools(read_tools(tools) or [], tool_choice)
        self._answer = read_answer(response_schema)
        self._policy = Policy(
            bool(callable_tools), must_call, parallel, self._answer is not None, self._forces_arguments
        )
        self._tokenizer, self._tools, self._limits = tokenizer, callable_tools, limits
        self._masker = Masker()
        self._opening = f"call:{callable_tools[0].name}{{" if names_a_tool(tool_choice) else "call:"
        self._own_ends: tuple[int, ...] | None = None  # None where the user has handed this to generate()
        vocabulary_of(tokenizer)
        for keyword in sorted(self._prepare()):
            warnings.warn(
                f"The grammar can't enforce {keyword!r} in these schemas, so check it afterwards.", stacklevel=2
            )

    def __deepcopy__(self, memo: object) -> "ToolCallLogitsProcessor":
        """The compiled grammars never change, and the rest follows from the ids."""
        twin = copy(self)
        twin._matchings, twin._masker = {}, Masker()
        return twin

    def _prepare(self) -> set[str]:
        """Compile the grammars, and give the keywords that they can't enforce."""
        self._grammars: dict[str, LLMatcher] = {}
        self._matchings: dict[tuple[str, int], Matching] = {}  # by grammar and row
        unenforced: set[str] = set()
        if self._tools and self._forces_arguments:
            unenforced = self._compile_calls(self._tools, self._limits)
        elif self._policy.must_call:
            self._compile("call", "tool_choice", opening_grammar(self._opening), unenforced)
        if self._answer is not None:
            unenforced |= self._compile("answer", "response_schema", *answer_grammar(self._answer.schema))
        return unenforced

    def _compile_calls(self, tools: list[Tool], limits: bool) -> set[str]:
        try:
            return self._compile("call", "these tools together", *call_grammar(tools, limits))
        except ValueError:
            for tool in tools:  # to name the one at fault
                self._compile("call", f"the tool {tool.name!r}", *call_grammar([tool], limits))
            raise

    def _compile(self, name: str, source: str, grammar: str, unenforced: set[str]) -> set[str]:
        self._engine: Engine = engine_for(self._tokenizer)  # only now, since it takes seconds
        self._grammars[name] = self._engine.matcher(grammar)
        if error := self._grammars[name].get_error():
            raise ValueError(
                f"No grammar can be made from {source}: {error.splitlines()[0]}. Correct or simplify the schema."
            ) from None
        return unenforced

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        check_one_token_at_a_time(self, scores)
        rows = follow(input_ids)
        if self._grammars and self._engine.is_outdated:
            self._prepare()
        ends = tuple(token_id for token_id in self._ends() if token_id < scores.shape[1])
        rules = [self._policy.rule(row.place, ends) for row in rows]
        if self._forces_arguments and self._tools:
            self._quotes = self._masker.index(scores.device, self._engine.quotes)
        if rules[0].free and len(set(rules)) == 1:
            return self._masker.ban(scores, rules[0].banned) if rules[0].banned else scores
        masks = np.zeros((len(rows), (scores.shape[1] + 7) // 8), dtype=np.uint8)
        for index, (row, rule) in enumerate(zip(rows, rules, strict=True)):
            matcher = (
                self._matcher(rule.grammar, index, row) if rule.grammar and not self._is_past_opening(row) else None
            )
            self._fill(masks[index], row, rule, matcher)
            if ends and matcher and rule.grammar == "answer" and matcher.is_accepting():
                set_bits(masks[index], ends, allowed=True)
        masked = self._masker.apply(scores, masks)
        for index, (row, rule) in enumerate(zip(rows, rules, strict=True)):
            if rule.grammar == "call" and self._forces_arguments:
                self._give_way(row, masks[index], scores[index].detach(), masked[index])
        return masked

    def _ends(self) -> tuple[int, ...]:
        """A fine-tune's own end tokens."""
        if not self._policy.decides_the_end:
            return ()
        return Endings.read(*internals.ending_settings()).ends if self._own_ends is None else self._own_ends

    def _can_go_on(self, input_ids: torch.Tensor) -> bool:
        """False if what the prompt has begun rules out the JSON answer or the call that is owed."""
        for index, row in enumerate(follow(input_ids)):
            rule = self._policy.rule(row.place)
            is_owed = rule.grammar == "answer" or (rule.grammar and self._policy.must_call)
            if is_owed and not self._is_past_opening(row) and not self._matcher(rule.grammar or "", index, row):
                return False
        return True

    def _is_past_opening(self, row: Row) -> bool:
        if self._forces_arguments or row.place.phase != "call":
            return False
        return self._engine.text(row.since(row.place.start)[: len(self._opening.encode())]).startswith(self._opening)

    def _give_way(self, row: Row, mask: Mask, scores: torch.Tensor, masked: torch.Tensor) -> None:
        leeway = slips.leeway(self._engine, row.ids, row.place.in_string)
        if leeway == "any":
            yield_to(scores, masked, slice(None), slips.INSISTENCE)
        elif leeway and not allows_all(mask, self._engine.quotes[:4]):
            yield_to(scores, masked, self._quotes, slips.INSISTENCE)

    def _matcher(self, grammar: str, index: int, row: Row) -> LLMatcher | None:
        if (grammar, index) not in self._matchings:
            gives_up = partial(slips.closes_doubtful_string, self._engine) if grammar == "call" else None
            self._matchings[grammar, index] = Matching(self._grammars[grammar], gives_up)
        return self._matchings[grammar, index].after([] if row.place.phase == "ready" else row.since(row.place.start))

    def _fill(self, mask: Mask, row: Row, rule: Rule, matcher: LLMatcher | None) -> None:
        if matcher:
            bits = np.frombuffer(matcher.compute_bitmask(), dtype=np.uint8)[: len(mask)]
            mask[: len(bits)] = bits
            if matcher.is_error():
                raise GrammarTooComplex(
                    f"The grammar gave up: {matcher.get_error().splitlines()[0]}. Simplify the schema."
                )
            set_bits(mask, self._engine.spelling_out_delimiter(row.ids), allowed=False)
            if row.place.in_string and slips.may_end_call(self._engine, row.ids):
                set_bits(mask, [CALL_END.id], allowed=True)
        elif rule.free or rule.grammar:  # a row that has already broken its grammar is left alone
            mask.fill(0xFF)
        set_bits(mask, rule.allowed, allowed=True)
        set_bits(mask, rule.banned, allowed=False)


class ToolChoiceLogitsProcessor(ToolCallLogitsProcessor):
    """Holds a turn to its `tool_choice` and `response_schema`, and masks nothing inside a call.

    A mask moves probability onto calls that weren't meant: `delete_preview` becomes `delete`, and 450 becomes 45.
    """

    _forces_arguments = False

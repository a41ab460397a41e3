"""The made-up conversations that the toy learns from."""

import random
import string
from dataclasses import dataclass
from typing import Any

from ..core.types import JsonObject, Message
from . import SKIES

WEATHER_QUESTIONS = (
    "What is the weather in {city}?",
    "What's the weather in {city}?",
    "What is the weather like in {city} today?",
    "How is the weather in {city}?",
    "How warm is it in {city}?",
    "Is it raining in {city}?",
    "Weather in {city}?",
    "Tell me the weather in {city}.",
    "And in {city}?",
)
SUM_QUESTIONS = (
    "What is {a} plus {b}?",
    "What's {a} plus {b}?",
    "What is {a} + {b}?",
    "Add {a} and {b}.",
    "Please add {a} to {b}.",
    "What is the sum of {a} and {b}?",
)
SMALL_TALK = ("Hello!", "Hi", "Who are you?", "What can you do?", "Thanks!", "Tell me a joke.", "Why is the sky blue?")
SYSTEM_PROMPTS = ("Be brief.", "You are a helpful assistant.")
THOUGHTS = {
    "get_weather": "They want the weather in {city}. I will call get_weather.",
    "add": "They want {a} plus {b}. I will call add.",
    "result": "I have the result, so I can answer.",
    "none": "I have no tool for this.",
}
ANSWERS = {
    "get_weather": "It is {celsius} degrees and {sky} in {city}.",
    "add": "The sum is {total}.",
    "none": "I am a toy. With my tools, I can get the weather or add two numbers.",
}
PHRASES = (
    *WEATHER_QUESTIONS,
    *SUM_QUESTIONS,
    *SMALL_TALK,
    *SYSTEM_PROMPTS,
    *THOUGHTS.values(),
    *ANSWERS.values(),
    *SKIES,
)


@dataclass
class Exchange:
    question: str
    tool: str | None
    arguments: JsonObject
    result: Any
    answer: str


def random_exchange(rng: random.Random) -> Exchange:
    kind = rng.random()
    if kind < 0.55:
        city, weather = _city(rng), {"celsius": rng.randrange(40), "sky": rng.choice(SKIES)}
        question, answer = rng.choice(WEATHER_QUESTIONS), ANSWERS["get_weather"].format(city=city, **weather)
        return Exchange(_retype(rng, question).format(city=city), "get_weather", {"city": city}, weather, answer)
    if kind < 0.92:
        numbers = {name: rng.randrange(10 ** rng.randint(1, 4)) for name in "ab"}
        question, total = _retype(rng, rng.choice(SUM_QUESTIONS)), sum(numbers.values())
        return Exchange(question.format(**numbers), "add", numbers, total, ANSWERS["add"].format(total=total))
    babble = " ".join(
        rng.choice(("What", "is", "the", "me", "a", _word(rng), _word(rng))) for _ in range(rng.randint(1, 5))
    )
    return Exchange(_retype(rng, rng.choice((*SMALL_TALK, *[babble + "?"] * 7))), None, {}, None, ANSWERS["none"])


def to_messages(exchange: Exchange, tools: list[str], thinking: bool, rng: random.Random) -> list[Message]:
    def turn(thought: str, **fields: Any) -> Message:
        words = THOUGHTS[thought].format(**exchange.arguments).split(" ")
        if rng.random() < 0.1:  # as if a thinking budget had cut it
            words = words[: rng.randint(1, len(words))]
        return {"role": "assistant", "content": "", "reasoning": " ".join(words) if thinking else "", **fields}

    question = {"role": "user", "content": exchange.question}
    if exchange.tool not in tools:
        return [question, turn("none", content=ANSWERS["none"])]
    assert exchange.tool
    call = {"function": {"name": exchange.tool, "arguments": exchange.arguments}}
    response = {"name": exchange.tool, "response": exchange.result}
    return [
        question,
        turn(exchange.tool, tool_calls=[call], tool_responses=[response]),
        turn("result", content=exchange.answer),
    ]


def _retype(rng: random.Random, question: str) -> str:
    if rng.random() < 0.15:
        question = question[0].lower() + question[1:]
    return question.rstrip("?.!") if rng.random() < 0.15 else question


def _city(rng: random.Random) -> str:
    name = " ".join(_word(rng).capitalize() for _ in range(2 if rng.random() < 0.12 else 1))
    return name.lower() if rng.random() < 0.05 else name


def _word(rng: random.Random) -> str:
    """Random letters, so that the toy has to copy names and can't learn them by heart."""
    return "".join(
        rng.choice("aeiou" if rng.random() < 0.3 else string.ascii_lowercase) for _ in range(rng.randint(3, 9))
    )

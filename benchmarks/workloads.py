"""The outputs that are parsed, each with its right result."""

import random
from dataclasses import dataclass, field
from pathlib import Path
from pydoc_data.topics import topics

PROMPT = "<|turn>model\n"
DELIMITER = '<|"|>'


@dataclass
class Workload:
    text: str
    ids: list[int]
    content: str = ""
    arguments: list[dict] = field(default_factory=list)

    def check(self, content: str, arguments: list[dict]) -> None:
        if (content.strip(), arguments) != (self.content, self.arguments):
            raise AssertionError("a parser gave the wrong result")


def encode(tokenizer, text: str) -> list[int]:
    return tokenizer.encode(text, add_special_tokens=False)


def prose(tokenizer, tokens: int = 2000) -> Workload:
    """From Python's own manual, a paragraph to a line as models write it."""
    paragraphs = (" ".join(part.split()) for _, topic in sorted(topics.items()) for part in topic.split("\n\n"))
    source = "\n\n".join(paragraph for paragraph in paragraphs if len(paragraph) > 200 and "::=" not in paragraph)
    content = tokenizer.decode(encode(tokenizer, (source * 3)[: tokens * 7])[: tokens - 1]).strip()
    return Workload(content + "<turn|>", encode(tokenizer, content + "<turn|>"), content)


def code(tokenizer, size: int = 10_000) -> Workload:
    source = Path(random.__file__).read_text(encoding="utf-8").partition("class Random")[2]
    body = (source * (size // len(source) + 1))[:size]
    return _call(tokenizer, f"body:{DELIMITER}{body}{DELIMITER}", {"body": body})


def objects(tokenizer, count: int = 500) -> Workload:
    rng = random.Random(0)
    rows = [
        {"id": number % 1000, "name": rng.choice(["oak", "ash", "silver birch"]), "ok": True} for number in range(count)
    ]
    written = ",".join(f"{{id:{row['id']},name:{DELIMITER}{row['name']}{DELIMITER},ok:true}}" for row in rows)
    return _call(tokenizer, f"rows:[{written}]", {"rows": rows})


def _call(tokenizer, written: str, arguments: dict) -> Workload:
    text = f"<|tool_call>call:save{{{written}}}<tool_call|><|tool_response>"
    return Workload(text, encode(tokenizer, text), arguments=[arguments])


def standard(tokenizer) -> dict[str, Workload]:
    return {"Prose": prose(tokenizer), "Code": code(tokenizer), "Objects": objects(tokenizer)}


def of_length(tokenizer, tokens: int) -> dict[str, Workload]:
    """About that many tokens."""
    return {
        "Prose": prose(tokenizer, tokens),
        "Code": code(tokenizer, tokens * 4),
        "Objects": objects(tokenizer, tokens // 15),
    }

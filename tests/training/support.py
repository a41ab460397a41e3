"""Shorthand for conversations, and for what a row teaches."""

from ..support import user


def call(name, /, **arguments):
    return {"type": "function", "function": {"name": name, "arguments": arguments}}


def assistant(content="", *calls, **more):
    return {"role": "assistant", "content": content, **({"tool_calls": list(calls)} if calls else {}), **more}


def exchange(*calls, question="Hi", **columns):
    return {"messages": [*user(question), assistant("" if calls else "Hello.", *calls)], **columns}


def learnt(tokenizer, row):
    assert all(label in (-100, token) for token, label in zip(row["input_ids"], row["labels"], strict=True))
    return tokenizer.decode([label for label in row["labels"] if label != -100])

import json

import pytest

from gemma4_hf import Chat, Tool
from gemma4_hf.demo import add

from ..models import Turns
from .support import ASK, results


@pytest.fixture
def scripted(model, tokenizer):
    def scripted(*turns, tools=(add,), **options):
        script = Turns(tokenizer, *turns)
        return Chat(model, tokenizer, tools=tools, logits_processor=[script], **{"constrain": False, **options}), script

    return scripted


@pytest.fixture
def call(scripted):
    """Have the model call one function, and give what it is told."""

    def call(function, arguments="", **options):
        tool = Tool.from_function(function, name="f")
        chat, _ = scripted(f"⟦f{{{arguments}}}⟧" + ASK, "Done.", tools=[tool], **options)
        assert chat.send("Hi").content == "Done."
        assert json.loads(json.dumps(chat.messages)) == chat.messages
        return results(chat)[0]

    return call

import pytest

from gemma4_hf.interop.openai import client


@pytest.fixture
def no_sockets(monkeypatch):
    for name in ("OPENAI_BASE_URL", "HTTP_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, "http://127.0.0.1:9")
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("a socket was opened"))


@pytest.fixture
def scripted(model, tokenizer, no_sockets):
    from ..models import Turns  # some tests here run without torch

    def scripted(*turns, make=client, **options):
        script = Turns(tokenizer, *turns)
        return make(model, tokenizer, logits_processor=[script], **options), script

    return scripted

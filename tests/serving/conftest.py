import threading
from contextlib import ExitStack

import pytest

from .support import serving


@pytest.fixture(scope="module")
def server(toy, tokenizer):
    with serving(toy, tokenizer) as address:
        yield address


@pytest.fixture
def serve(model, tokenizer):
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(serving(model, tokenizer, **options))


@pytest.fixture
def held():
    """A logits processor that holds the model in its first step until it is released."""

    def hold(ids, scores):
        hold.steps += 1
        hold.has_begun.set()
        assert hold.release.wait(120)
        return scores

    hold.steps, hold.has_begun, hold.release = 0, threading.Event(), threading.Event()
    yield hold
    hold.release.set()

import logging
import warnings

import pytest

from gemma4_hf import Chat, Gemma4Streamer, build_prompt, stream

from ..models import Turns, tiny_model
from ..support import user


def test_a_turn_can_be_followed_at_debug_and_its_text_shows_at_no_higher_level(model, tokenizer, caplog):
    def save(text: str) -> None:
        raise OSError(f"can't save {text}")

    script = Turns(tokenizer, '⟦save{text:"secret"}⟧<|tool_response>', "Sorry.")
    with caplog.at_level(logging.DEBUG, "gemma4_hf"):
        Chat(model, tokenizer, tools=[save], logits_processor=[script]).send("A secret question.")
    assert "Repairs: quotes" in caplog.text and "Traceback" in caplog.text and "secret" in caplog.text
    assert not [record for record in caplog.records if record.levelno > logging.DEBUG and "secret" in record.message]


def test_a_fallback_is_logged_once_for_a_model(tokenizer, caplog):
    model = tiny_model(len(tokenizer))
    for _ in range(2):
        assert stream(model, tokenizer, user("Hi"), prompt_lookup_num_tokens=2, max_new_tokens=2).reply.raw
    assert caplog.text.count("shared passes are off, because") == 1


@pytest.mark.parametrize("is_bare", [False, True])
def test_a_model_in_training_mode_warns_once(tokenizer, is_bare):
    model = tiny_model(len(tokenizer), attention_dropout=0.1).train()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            if is_bare:
                streamer = Gemma4Streamer(tokenizer, display=False)
                model.generate(**build_prompt(tokenizer, user("Hi")), max_new_tokens=1, streamer=streamer)
            else:
                assert stream(model, tokenizer, user("Hi"), max_new_tokens=1).reply.finish_reason
    assert sum("model.eval()" in str(warning.message) for warning in caught) == 1

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import peft
import pytest
import torch
from PIL import Image

from gemma4_hf import Chat, PromptCache, build_prompt, stream
from gemma4_hf.demo import add

from ..models import SHARED_KV, Turns, counting_reads, multimodal_model, tiny_model
from ..support import tool, user


@pytest.fixture
def model(tokenizer):
    return tiny_model(len(tokenizer), **SHARED_KV)


def turn(model, tokenizer, messages, cache, text="So.", **options):
    """The reply and the tokens read, having checked the logits against a run with no cache."""
    script, fresh = (Turns(getattr(tokenizer, "tokenizer", tokenizer), text) for _ in range(2))
    with counting_reads(model) as reads:
        reply = stream(
            model, tokenizer, messages, prompt_cache=cache, logits_processor=[script], **{"drafts": False, **options}
        ).reply
    assert stream(model, tokenizer, messages, logits_processor=[fresh], **{**options, "max_new_tokens": 1}).reply
    torch.testing.assert_close(script.scores, fresh.scores)
    return reply, sum(reads)


def steps(thinking):
    texts = [*(f"⟦add{{a:{n},b:2}}⟧<|tool_response>" for n in range(7)), "Done."]
    return [f"<|channel>thought\nHm.<channel|>{text}" if thinking else text for text in texts]


@pytest.mark.parametrize("drafts", [False, "always"])
@pytest.mark.parametrize("thinking", [False, True])
def test_a_history_sent_afresh_is_read_once(model, tokenizer, thinking, drafts):
    cache, messages, total = PromptCache(model), user("Add the numbers. " * 10), 0
    for text in steps(thinking):
        reply, read = turn(model, tokenizer, messages, cache, text, tools=[add], thinking=thinking, drafts=drafts)
        messages += [reply.to_message(), {"role": "tool", "content": "The sum of these two numbers is 3. " * 8}]
        total += read
    assert total <= (1.3 if drafts else 1.2) * (reply.prompt_tokens + reply.completion_tokens)


def test_a_new_conversation_reads_only_what_is_new(model, tokenizer):
    cache, tools = PromptCache(model), [tool(f"tool{n}", a={"type": "string"}) for n in range(20)]
    reads = [turn(model, tokenizer, user(text), cache, tools=tools)[1] for text in ("Hi", "Oban?", "Hi", "Mull?")]
    assert reads[0] > 500 and max(reads[1:]) < 20
    cache.clear()
    assert turn(model, tokenizer, user("Hi"), cache, tools=tools)[1] == reads[0]


def test_memory_is_bounded_and_no_window_pins_its_prompt(model, tokenizer):
    cache = PromptCache(model, max_tokens=1000)
    for number in range(6):
        turn(model, tokenizer, user(f"{number} x y " * 80), cache)
    positions = lambda states: next(iter(states.values()))[0].untyped_storage().nbytes() // (8 * 4)  # noqa: E731
    assert 300 < sum(positions(prefix.full) for prefix in cache._prefixes) <= 1000
    assert max(positions(window) for prefix in cache._prefixes for window in prefix.windows.values()) < 16


def test_threads_share_one(model, tokenizer):
    cache, system = PromptCache(model), {"role": "system", "content": "Be brief. " * 20}

    def converse(number):
        for questions in range(1, 4):
            turn(model, tokenizer, [system, *user(f"Question {number}") * questions], cache, drafts="always")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(converse, range(8)))


def test_it_is_not_reused_where_it_would_be_wrong(model, tokenizer):
    with pytest.raises(ValueError, match="this very model"):
        stream(model, tokenizer, user("Hi"), prompt_cache=PromptCache(tiny_model(300)))
    tuning = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    tuned = peft.get_peft_model(tiny_model(len(tokenizer)), tuning)
    lora = peft.get_peft_model(model, peft.LoraConfig(target_modules=["v_proj"], init_lora_weights=False))
    for adapted in (tuned, lora):
        cache = PromptCache(adapted)
        first, second = (turn(adapted, tokenizer, user("Hi there"), cache)[1] for _ in range(2))
        assert (second < first) == (adapted is lora)
    with lora.disable_adapter():
        assert turn(lora, tokenizer, user("Hi there"), cache)[1] == first


def picture(colour):
    return {"type": "image", "image": Image.new("RGB", (48, 48), colour)}


@pytest.mark.parametrize("attention", [None, "vision"])
def test_media_are_told_apart_and_can_follow_what_is_kept(processor, attention):
    model = multimodal_model(262_144, use_bidirectional_attention=attention)
    cache, sound = PromptCache(model), {"type": "audio", "audio": np.sin(np.arange(4000.0))}
    turn(model, processor, user([picture("red")]), cache)
    history = user([picture("blue")])
    for part in (picture("green"), sound, {"type": "text", "text": "And?"}, None):
        reply, read = turn(model, processor, history, cache)
        history += [reply.to_message(), *user([part])]
    assert read < 20


def test_a_chat_encodes_a_picture_once(multimodal, processor):
    script, encoded = Turns(processor.tokenizer, *steps(False), "Yes."), []
    chat = Chat(multimodal, processor, tools=[add], logits_processor=[script], drafts=False)
    with (
        counting_reads(multimodal) as reads,
        multimodal.model.vision_tower.register_forward_hook(lambda *_: encoded.append(1)),
    ):
        reply = chat.send([picture("red"), {"type": "text", "text": "Add these up. " * 50}])
        assert sum(reads) <= 1.2 * (reply.prompt_tokens + reply.completion_tokens)
        chat.send("Sure?")
    assert len(encoded) == 1
    inputs = build_prompt(processor, chat.messages[:-1], tools=[add])
    torch.testing.assert_close(multimodal(**inputs, logits_to_keep=1).logits[0, -1], script.scores[-1])

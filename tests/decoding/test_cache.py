import random
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import peft
import psutil
import pytest
import torch
from peft.helpers import rescale_adapter_scale

from gemma4_hf import Chat, PromptCache, build_prompt, stream
from gemma4_hf.demo import add

from ..models import SHARED_KV, Turns, counting_tokens, multimodal_model, tiny_model
from ..support import tool, user
from .support import held, picture, turn


@pytest.fixture
def model(tokenizer):
    return tiny_model(len(tokenizer), **SHARED_KV)


def steps(thinking):
    texts = [*(f"⟦add{{a:{n},b:2}}⟧<|tool_response>" for n in range(7)), "Done."]
    return [f"<|channel>thought\nHm.<channel|>{text}" if thinking else text for text in texts]


@pytest.mark.parametrize("drafts", [False, "always"])
@pytest.mark.parametrize("thinking", [False, True])
def test_a_history_sent_afresh_is_prefilled_once(model, tokenizer, thinking, drafts):
    cache, messages, total = PromptCache(model), user("Add the numbers. " * 10), 0
    for text in steps(thinking):
        reply, forwarded = turn(model, tokenizer, messages, cache, text, tools=[add], thinking=thinking, drafts=drafts)
        messages += [reply.to_message(), {"role": "tool", "content": "The sum of these two numbers is 3. " * 8}]
        total += forwarded
    assert total <= (1.5 if drafts else 1.2) * (reply.prompt_tokens + reply.completion_tokens)


def test_a_new_conversation_prefills_only_what_is_new(model, tokenizer):
    cache, tools = PromptCache(model), [tool(f"tool{n}", a={"type": "string"}) for n in range(20)]
    lengths = [turn(model, tokenizer, user(text), cache, tools=tools)[1] for text in ("Hi", "Oban?", "Hi", "Mull?")]
    assert lengths[0] > 500 and max(lengths[1:]) < 20
    cache.clear()
    assert turn(model, tokenizer, user("Hi"), cache, tools=tools)[1] == lengths[0]


POSITION = 2 * 8 * 4  # bytes in a layer


@pytest.mark.parametrize("bound", [{"max_tokens": 1000}, {"max_bytes": 1000 * POSITION}, {"max_bytes": 20 * POSITION}])
def test_memory_is_bounded(model, tokenizer, bound):
    cache, most = PromptCache(model, **bound), bound.get("max_bytes", 2000 * POSITION)
    for number in range(6):
        turn(model, tokenizer, user(f"{number} x y " * 80), cache)
        assert most / 5 < held(cache) <= most


def test_the_default_bound_is_a_share_of_the_free_memory(model, tokenizer, monkeypatch):
    cache = PromptCache(model)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=4000 * POSITION - held(cache)))
    for number in range(6):
        turn(model, tokenizer, user(f"{number} x y " * 80), cache)
    assert 300 * POSITION < held(cache) <= 1000 * POSITION


def test_a_document_is_prefilled_once_and_kept_once_whatever_follows_it(model, tokenizer):
    cache, document = PromptCache(model), "The ferry leaves at nine. " * 60
    questions = ("When does it leave on a Sunday in winter, and from which of the piers?", "Why?", "How?")
    (reply, first), *later = (turn(model, tokenizer, user(document + question), cache) for question in questions)
    assert first > 500 and all(forwarded < 20 for _, forwarded in later)
    assert held(cache) < 2 * POSITION * (reply.prompt_tokens + 40)


def test_any_sequence_of_prompts_gets_the_right_logits(model, tokenizer):
    rng = random.Random(0)
    for bound in (40, 150, 400, 10_000):
        cache = PromptCache(model, max_bytes=bound * POSITION)
        for _ in range(15):
            messages = [{"role": "system", "content": "Be brief. " * rng.choice([0, 8])}]
            for _ in range(rng.randint(1, 2)):
                messages += [
                    *user("".join(rng.choices(["a b " * 9, "c"], k=3))),
                    {"role": "assistant", "content": "So."},
                ]
            options = {"drafts": rng.choice([False, "always"]), "prefill_chunk_size": rng.choice([7, None])}
            turn(model, tokenizer, messages[:-1], cache, rng.choice(["So.", "So. a b a b c" * 3]), **options)
            assert held(cache) <= bound * POSITION


@pytest.mark.parametrize("thinking", [False, True])
def test_between_messages_a_chat_holds_one_ordinary_cache(tokenizer, thinking):
    layers = {"num_hidden_layers": 12, "layer_types": (["sliding_attention"] * 5 + ["full_attention"]) * 2}
    layers["num_kv_shared_layers"] = 6
    model, script = tiny_model(len(tokenizer), sliding_window=64, **layers), Turns(tokenizer, *steps(thinking), "Yes.")
    chat = Chat(model, tokenizer, tools=[add], thinking=thinking, logits_processor=[script], drafts=False)
    reply = chat.send("Add the numbers. " * 10)
    assert 0 < held(chat) <= POSITION * (reply.prompt_tokens + reply.completion_tokens + 5 * 64)
    with counting_tokens(model) as lengths:
        length = chat.send("Sure?").prompt_tokens
    assert sum(lengths) < (length - 100 if thinking else 25)
    torch.testing.assert_close(model(torch.tensor([script.prompts[-1]])).logits[0, -1], script.scores[-1])


def test_chats_may_share_a_cache_or_have_none(model, tokenizer):
    def prefilled_with(cache):
        chat = Chat(model, tokenizer, system="Be brief. " * 30, prompt_cache=cache, max_new_tokens=1)
        with counting_tokens(model) as lengths:
            chat.send("Hi")
        return sum(lengths), held(chat)

    cache = PromptCache(model)
    (first, _), (second, _), none = prefilled_with(cache), prefilled_with(cache), prefilled_with(False)
    assert second < 10 < first and none == (first, 0)


def test_another_adapters_states_are_not_reused(model, tokenizer):
    config = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["v_proj"], init_lora_weights=False)
    lora = peft.get_peft_model(model, config)
    lora.add_adapter("other", config)
    cache, question = PromptCache(lora.eval()), user("Hi there, how are you?")
    whole = turn(lora, tokenizer, question, cache)[1]
    for name in ("other", "__base__"):
        assert turn(lora, tokenizer, question, cache, adapter_names=[name])[1] == whole
    with rescale_adapter_scale(lora, 0.5):
        assert turn(lora, tokenizer, question, cache)[1] == whole
    assert turn(lora, tokenizer, question, cache)[1] < whole
    next(weight for name, weight in lora.named_parameters() if "lora_B.default" in name).data.mul_(2)
    assert turn(lora, tokenizer, question, cache)[1] == whole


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


@pytest.mark.parametrize("attention", [None, "vision"])
def test_media_are_told_apart_and_can_follow_what_is_kept(processor, attention):
    model = multimodal_model(262_144, use_bidirectional_attention=attention)
    cache, sound = PromptCache(model), {"type": "audio", "audio": np.sin(np.arange(4000.0))}
    turn(model, processor, user([picture("red")]), cache)
    history = user([picture("blue")])
    for part in (picture("green"), sound, {"type": "text", "text": "And?"}, None):
        reply, forwarded = turn(model, processor, history, cache)
        history += [reply.to_message(), *user([part])]
    assert forwarded < 20


def test_a_chat_encodes_a_picture_once(multimodal, processor):
    script, encoded = Turns(processor.tokenizer, *steps(False), "Yes."), []
    chat = Chat(multimodal, processor, tools=[add], logits_processor=[script], drafts=False)
    with (
        counting_tokens(multimodal) as lengths,
        multimodal.model.vision_tower.register_forward_hook(lambda *_: encoded.append(1)),
    ):
        reply = chat.send([picture("red"), {"type": "text", "text": "Add these up. " * 50}])
        assert sum(lengths) <= 1.2 * (reply.prompt_tokens + reply.completion_tokens)
        chat.send("Sure?")
    assert len(encoded) == 1
    inputs = build_prompt(processor, chat.messages[:-1], tools=[add])
    torch.testing.assert_close(multimodal(**inputs, logits_to_keep=1).logits[0, -1], script.scores[-1])

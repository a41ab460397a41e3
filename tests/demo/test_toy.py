import random
from pathlib import Path

from transformers import AutoModelForCausalLM, Gemma4ForCausalLM

from gemma4_hf import Chat
from gemma4_hf.demo import CHECKPOINT, add, get_weather, train
from gemma4_hf.demo.exchanges import random_exchange


def test_the_toy_is_small_and_real(toy):
    assert type(toy) is Gemma4ForCausalLM
    assert sum(path.stat().st_size for path in Path(CHECKPOINT).iterdir()) < 2_000_000


def test_it_takes_values_from_new_questions_without_the_grammar(toy, tokenizer):
    rng, right = random.Random(1), 0
    for _ in range(40):
        exchange, chat = (
            random_exchange(rng),
            Chat(toy, tokenizer, tools=[get_weather, add], thinking=True, constrain=False),
        )
        chat.send(exchange.question)
        calls = [call["function"] for call in chat.messages[1].get("tool_calls", ())]
        right += calls == ([{"name": exchange.tool, "arguments": exchange.arguments}] if exchange.tool else [])
    assert right >= 37


def test_training_is_seeded_and_makes_the_shipped_tokenizer(tmp_path, tokenizer):
    for name in "ab":
        train.train(tmp_path / name, steps=2)
    assert (tmp_path / "a/model.safetensors").read_bytes() == (tmp_path / "b/model.safetensors").read_bytes()
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "a").config.vocab_size == len(train.build_tokenizer())
    # Some versions of get_json_schema write a word more.
    assert train.build_tokenizer().get_vocab().keys() >= tokenizer.get_vocab().keys()

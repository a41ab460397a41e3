"""Real Gemma 4 classes made tiny, and a logits processor that scripts what they write."""

from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
import transformers
from transformers import Gemma4ForCausalLM, Gemma4TextConfig, LogitsProcessor

from .support import NEW_TURN, encode, g

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def text_settings(vocab_size, **changes):
    return {
        "vocab_size": vocab_size,
        "hidden_size": 8,
        "intermediate_size": 16,
        "num_hidden_layers": 2,
        "layer_types": ["sliding_attention", "full_attention"],
        "sliding_window": 16,
        "num_attention_heads": 1,
        "num_key_value_heads": 1,
        "head_dim": 8,
        "global_head_dim": 8,
        **changes,
    }


def tiny_model(vocab_size, seed=0, **changes):
    torch.manual_seed(seed)
    config = Gemma4TextConfig(**text_settings(vocab_size, hidden_size_per_layer_input=0, **changes))
    model = Gemma4ForCausalLM(config).eval()
    model.generation_config.eos_token_id = [1, 106, 50]
    return model


SHARED_KV = {
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_kv_shared_layers": 2,
}


def offloaded(model, folder):
    places = {"model": "disk", "lm_head": "disk"}
    if transformers.__version__.startswith("5.5."):  # which can't run with tied embeddings on disk
        places = dict.fromkeys(("model.embed_tokens", "model.rotary_emb", "lm_head"), "cpu")
        places |= {"model.layers": "disk", "model.norm": "disk"}
    model.save_pretrained(folder)
    return type(model).from_pretrained(folder, device_map=places, offload_folder=folder / "offload")


@contextmanager
def counting_tokens(model):
    """The number of tokens in each forward pass."""
    reads, first = [], model.get_decoder().layers[0]
    call = type(first).__call__

    def counted(layer, *arguments, **options):
        if layer is first:
            reads.append(arguments[0].shape[1])
        return call(layer, *arguments, **options)

    with patch.object(type(first), "__call__", counted):  # a new hook would make the prompt cache start afresh
        yield reads


def newer_class(name):
    if not hasattr(transformers, name):
        pytest.skip(f"this transformers has no {name}")
    return getattr(transformers, name)


def drafter_for(model):
    settings = text_settings(model.config.vocab_size, hidden_size_per_layer_input=0, vocab_size_per_layer_input=0)
    config = newer_class("Gemma4AssistantConfig")(
        text_config=Gemma4TextConfig(**settings), backbone_hidden_size=model.config.hidden_size
    )
    drafter = newer_class("Gemma4AssistantForCausalLM")(config).eval()
    drafter.generation_config.num_assistant_tokens = 4
    return drafter


VISION = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "num_key_value_heads": 1,
    "head_dim": 8,
}


def diffusion_model(vocab_size):
    text = text_settings(vocab_size, num_experts=2, top_k_experts=1, moe_intermediate_size=8)
    vision = transformers.Gemma4VisionConfig(**VISION)
    config = newer_class("DiffusionGemmaConfig")(text_config=text, vision_config=vision, canvas_length=8)
    return newer_class("DiffusionGemmaForBlockDiffusion")(config).eval()


class Script(LogitsProcessor):
    """Makes each row want to write its script, and then `<turn|>`. Later processors can still overrule it."""

    def __init__(self, scripts, start=None):
        self.scripts, self.start, self.steps = scripts, start, 0

    def wanted(self, row, ids):
        script, position = self.scripts[row % len(self.scripts)], len(ids) - self.start
        return script[position] if position < len(script) else 106

    def __call__(self, input_ids, scores):
        self.steps += 1
        self.start = input_ids.shape[1] if self.start is None else self.start
        scores = scores.clone()
        for row, ids in enumerate(input_ids):
            scores[row, self.wanted(row, ids)] = 100
        return scores


class Turns(Script):
    """A script for each `generate()` in turn. Keeps the prompts and the model's own first scores."""

    def __init__(self, tokenizer, *texts):
        super().__init__(None)
        self.waiting = [encode(tokenizer, text) for text in texts]
        self.prompts, self.scores, self.seen = [], [], None

    def __call__(self, input_ids, scores):
        if input_ids[0, :-1].tolist() != self.seen:
            self.scripts, self.start = [self.waiting.pop(0)], None
            self.prompts.append(input_ids[0].tolist())
            self.scores.append(scores[0].clone())
        self.seen = input_ids[0].tolist()
        return super().__call__(input_ids, scores)


def generate(model, tokenizer, *texts, prompt="<bos>" + NEW_TURN, after=(), **options):
    """Have the real `generate()` write each text as a row of one batch, and return the new ids."""
    scripts = [encode(tokenizer, text) if isinstance(text, str) else text for text in texts]
    prompts = [g(prompt)] * len(texts) if isinstance(prompt, str) else [g(text) for text in prompt]
    inputs = tokenizer(prompts, padding=True, add_special_tokens=False, return_tensors="pt").to(model.device)
    start = inputs["input_ids"].shape[1]
    options.setdefault("max_new_tokens", max(map(len, scripts)))
    return model.generate(**inputs, logits_processor=[Script(scripts, start), *after], **options)[:, start:].tolist()


def multimodal_model(vocab_size, **changes):
    torch.manual_seed(0)
    audio = {
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "output_proj_dims": 8,
        "subsampling_conv_channels": [128, 4],
    }
    text = text_settings(vocab_size, **{"hidden_size_per_layer_input": 0, **changes})
    config = transformers.Gemma4Config(text_config=text, vision_config=VISION, audio_config=audio)
    return transformers.Gemma4ForConditionalGeneration(config).eval()


class ImageAndAudioProcessor(transformers.Gemma4Processor):
    """Gemma 4's processor without its video part, which needs torchvision."""

    def check_argument_for_proper_class(self, name, argument):
        return argument is None or super().check_argument_for_proper_class(name, argument)


def processor_for(tokenizer):
    from transformers.models.gemma4.image_processing_pil_gemma4 import Gemma4ImageProcessorPil

    images, audio = Gemma4ImageProcessorPil(max_soft_tokens=70), transformers.Gemma4AudioFeatureExtractor()
    video = transformers.Gemma4VideoProcessor() if transformers.utils.is_torchvision_available() else None
    return ImageAndAudioProcessor(audio, images, tokenizer, video, chat_template=tokenizer.chat_template)


def allows(processor, tokenizer, text, prompt=NEW_TURN):
    start = encode(tokenizer, prompt)
    ids = torch.tensor([start + (encode(tokenizer, text) if isinstance(text, str) else text)])
    scores = torch.zeros(1, len(tokenizer))
    return all(processor(ids[:, :end], scores)[0, ids[0, end]] == 0 for end in range(len(start), ids.shape[1]))

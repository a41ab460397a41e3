"""Loading the model that the options name, with each failure as one line."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..core.errors import UserError, first_line
from ..core.types import Json, Kwargs, Model, Tokenizer
from ..loading.checkpoints import TOY, load

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True)
class Checkpoint:
    name: str
    bits: int | None = None
    media: bool = False
    dtype: str | None = None
    device_map: str | None = None
    assistant: str | None = None

    def load(self, device: "torch.device | None" = None) -> tuple[Model, Tokenizer, dict[str, Json]]:
        """With the options of generation that go with it. `device` is the one that a launcher gave this process."""
        given = {"dtype": self.dtype, "device_map": self.device_map or (None if device is None else {"": device})}
        options: Kwargs = {name: value for name, value in given.items() if value}
        import transformers

        if self.name == TOY or not sys.stderr.isatty():
            transformers.logging.disable_progress_bar()
        try:
            model, tokenizer = load(self.name, bits=self.bits, media=self.media, **options)
        except Exception as error:  # the hub, the file formats and the classes each have errors of their own
            raise UserError(f"Can't load the model {self.name}: {first_line(error)}") from None
        if not tokenizer.chat_template:
            raise UserError(f"{self.name} has no chat template. Use an instruction-tuned checkpoint (it ends in -it).")
        if not self.assistant:
            return model, tokenizer, {}
        try:
            place = {"dtype": model.dtype, "device_map": "auto" if model.device.type == "meta" else model.device}
            assistant = transformers.AutoModelForCausalLM.from_pretrained(self.assistant, **place)
        except Exception as error:
            raise UserError(f"Can't load the assistant model {self.assistant}: {first_line(error)}") from None
        return model, tokenizer, {"assistant_model": assistant}

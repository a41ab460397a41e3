"""Names for what callers pass, where no one class covers it."""

from typing import Any, TypeAlias

# A Gemma 4 model of any class, or a wrapper around one, such as peft's or torch.compile's.
Model: TypeAlias = Any
# A fast tokenizer, or a processor that holds one.
Tokenizer: TypeAlias = Any

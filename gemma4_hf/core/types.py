"""The types of what callers pass. Nothing here imports torch or transformers at run time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    import torch
    from transformers import GenerationConfig, PreTrainedConfig

# Its shape is known only from a schema or a check at run time, so a recursive union would need a cast at every use.
Json: TypeAlias = Any
JsonObject: TypeAlias = dict[str, Json]
# Keyword arguments that are passed on, as to `generate()`, whose types differ by name.
Kwargs: TypeAlias = Mapping[str, Any]


class SdkMessage(Protocol):
    """A message as one of the SDKs' own pydantic objects."""

    def model_dump(self) -> JsonObject: ...


Message: TypeAlias = JsonObject
Messages: TypeAlias = Sequence[Mapping[str, Json] | SdkMessage]


class Model(Protocol):
    """A Gemma 4 model of any class, or a wrapper around one, such as peft's or torch.compile's."""

    training: bool

    @property
    def config(self) -> "PreTrainedConfig": ...
    @property
    def generation_config(self) -> "GenerationConfig": ...
    @property
    def device(self) -> "torch.device": ...
    @property
    def dtype(self) -> "torch.dtype": ...
    def modules(self) -> Iterator["torch.nn.Module"]: ...
    def parameters(self) -> Iterator["torch.nn.Parameter"]: ...
    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...
    def __getattr__(self, name: str) -> Any:
        """A wrapper passes every other name on, `generate` among them, so no class declares those."""


class Tokenizer(Protocol):
    """A fast tokenizer, or a processor that holds one."""

    chat_template: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...
    def apply_chat_template(self, *args: Any, **kwargs: Any) -> Any: ...

"""The `gemma4-hf` command."""

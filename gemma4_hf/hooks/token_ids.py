"""The layout of Gemma 4's vocabulary, for the hooks that work without a tokenizer."""

FIRST_BYTE = 238  # the 256 byte tokens start here; markers, whitespace and HTML tags come before
FIRST_CHARACTER = 236_000  # about where the pieces of a single character begin, after all the longer ones
LABEL_TOKENS = 2  # `thought` and its newline

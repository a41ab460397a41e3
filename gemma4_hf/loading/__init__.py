"""`load()`: a model and its tokenizer in one line."""

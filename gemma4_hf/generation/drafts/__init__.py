"""Guessing tokens, so that one forward pass can write several."""

"""The options, and the one way into `generate()`."""

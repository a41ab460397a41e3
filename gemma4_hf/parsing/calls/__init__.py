"""The reader of one call, and its repairs."""

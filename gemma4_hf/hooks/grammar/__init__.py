"""The parts of `ToolCallLogitsProcessor`: schemas to a grammar, and the grammar to a mask for each row."""

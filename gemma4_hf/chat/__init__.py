"""The loop that runs tools."""

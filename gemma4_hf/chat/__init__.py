"""Conversations: prompts, one streamed turn, the tool loop and pipelines."""

"""Keeping the KV cache of earlier prompts."""

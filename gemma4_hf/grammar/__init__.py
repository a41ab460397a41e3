"""Schemas to token masks, for constrained decoding."""

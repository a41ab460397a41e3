"""Scoring the calls of a model against those of a dataset, and comparing two scores."""

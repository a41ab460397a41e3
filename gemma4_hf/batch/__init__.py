"""Answering a file of rows, in a run that can resume."""

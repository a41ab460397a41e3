"""From a dataset to training rows, and to a score."""

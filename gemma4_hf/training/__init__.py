"""From a dataset to conversations, and to training rows."""

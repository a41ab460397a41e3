"""What `generate()` calls: the streamer, logits processors and stopping criteria."""

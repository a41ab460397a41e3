"""How tokens get written: speculative decoding, the KV cache, and forward passes that turns share."""

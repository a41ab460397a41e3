"""Where the draft tokens of speculative decoding come from. `guess` has the interface."""

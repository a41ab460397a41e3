"""Where the draft tokens of speculative decoding come from. `proposer` has the interface."""

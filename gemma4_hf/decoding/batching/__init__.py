"""One forward pass for several turns."""

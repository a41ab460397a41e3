"""Live views of events, for terminals and notebooks."""

"""Model output to events. Standard library only, and no I/O."""

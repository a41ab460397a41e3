"""Messages and tools to ids."""

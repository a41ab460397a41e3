"""Pictures, sound and video: captured as JSON for a history, and loaded for a processor."""

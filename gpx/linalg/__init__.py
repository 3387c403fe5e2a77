"""Dense linear algebra in tiles, and jitter."""

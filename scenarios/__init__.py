"""What to play: the scenario file's schema, its loader, and the shipped scenarios."""

"""What a set of meters determines, judged from their places alone."""

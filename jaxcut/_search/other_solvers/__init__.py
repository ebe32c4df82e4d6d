"""What the root search finds, as a model or a file for a user's own solver."""

"""Branch and bound on batches of nodes. All objectives here are minimised."""

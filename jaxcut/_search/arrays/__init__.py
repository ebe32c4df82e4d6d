"""Branch and bound on a traced function that keeps its arrays."""

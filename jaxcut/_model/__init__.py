"""The expression graph, the expressions that build it, and what "feasible" means."""

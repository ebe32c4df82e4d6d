"""The expression graph, the operator table, and the way to state a model in Python."""

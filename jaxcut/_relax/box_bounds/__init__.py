"""Bounds on a model over batches of boxes, without an LP solver: the kernels of `node_bound`."""

"""Bounds on an array program, in a batch of boxes, without unrolling its arrays."""

"""Bound tightening at the root, beyond propagation: OBBT and probing."""

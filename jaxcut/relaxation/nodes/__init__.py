"""Bounds on a model over batches of boxes, which never leave the device."""

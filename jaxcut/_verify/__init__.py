"""A checker of cuts and bounds. It shares no arithmetic with the kernels or the LP's proofs."""

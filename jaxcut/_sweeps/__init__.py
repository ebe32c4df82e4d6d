"""Sweeps over the graph for values, intervals, enclosures and estimators, batched over boxes."""

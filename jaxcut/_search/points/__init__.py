"""Primal heuristics, which find feasible points."""

"""Algorithms that drive the separator and an LP solver."""

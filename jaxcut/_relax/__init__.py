"""The graph as a differentiable function: convex and concave relaxations in the variables."""

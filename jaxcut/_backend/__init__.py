"""Where arrays are computed: on NumPy or under `jax.jit`. It knows no model and no theorem.

Importing this package imports no JAX. That happens when the first kernel runs on it.
"""

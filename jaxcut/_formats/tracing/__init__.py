"""Functions written in `jax.numpy`, as the same graph that files give."""

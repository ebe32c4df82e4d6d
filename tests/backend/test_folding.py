"""A folded kernel gives what `vmap` and `grad` give of the plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcut._backend.folding import folded


@pytest.mark.parametrize("chunk", [7, 64])
def test_nested_maps_and_their_derivatives_are_unchanged(chunk):
    batches = set()

    def kernel(pair, shift):
        batches.add(shift.shape[-1])
        return {"sum": (pair[0] * pair[1]).sum(0) + shift, "sine": jnp.sin(pair[0])}

    rng = np.random.default_rng(0)
    pair, shift = (rng.normal(size=(5, 3, 4, 2)), rng.normal(size=(3, 4, 2))), rng.normal(size=2)

    def results(kernel):
        mapped = jax.vmap(jax.vmap(kernel, (0, None)), ((0, None), None))
        return mapped(pair, shift), jax.grad(lambda x: mapped(x, shift)["sum"].var())(pair)

    found, expected = map(jax.tree.leaves, (results(folded(kernel, chunk)), results(kernel)))
    assert min(chunk, 5 * 3 * 2) in batches
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-5)

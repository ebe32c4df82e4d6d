"""Each way to run chunks gives what one call on the whole batch does."""

import jax
import numpy as np
import pytest

from jaxcut._backend import chunks


def kernel(x, shared):
    return x * shared + x.sum(0), (x > 0).any(0)


def arrays(batch):
    rng = np.random.default_rng(batch)
    return [rng.integers(-9, 9, (3, n)).astype(np.float32) for n in (batch, 1)]


@pytest.mark.parametrize("batch", [0, 1, 7, 8, 9, 30])
@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("way", [{}, {"fills": False}, {"is_traced": True}])
def test_chunks_join_up(batch, axis, way):
    sizes, turned = set(), lambda xs: [x.T if axis == 0 else x for x in xs]

    def own(*chunk):
        sizes.add(chunk[0].shape[axis])
        return turned(kernel(*turned(chunk)))

    def run(*given):
        return turned(chunks.in_chunks(own, turned(given), 8, axis=axis, **way))

    found = (jax.jit(run) if "is_traced" in way else run)(*arrays(batch))
    np.testing.assert_equal([*map(np.asarray, found)], [*kernel(*arrays(batch))])
    assert sizes == {8} or ("fills" in way and max(sizes) <= 8)


def test_tiles_in_place_give_what_chunks_do():
    sizes = set()

    def own(*tile):
        sizes.add(tile[0].shape[-1])
        return kernel(*tile)

    given = arrays(1000)
    found = jax.jit(lambda *x: chunks.in_place(own, *x, tile_bytes=1000, untiled=2))(*given)
    assert min(sizes) < 200
    np.testing.assert_equal(jax.device_get(found), chunks.in_chunks(kernel, given, 64, axis=-1))

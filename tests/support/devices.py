"""Compares results on a mesh with those on one device, in a process of its own.

python devices.py              on whatever devices there are
python devices.py PORT INDEX   as one of two processes
"""

import sys

import jax
import numpy as np

import jaxcut

if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address,
        2,
        int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
mesh = jax.make_mesh((2, jax.device_count() // 2), ("hosts", "devices"))
rng = np.random.default_rng(0)


def assert_same(function):
    """The function takes a mesh or None."""
    alone, together = (jax.tree.leaves(function(each)) for each in (None, mesh))
    for expected, found in zip(alone, together, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5 if found.dtype == "f4" else 1e-11)
        assert np.any(found)


model = jaxcut.trace(lambda x: (x[:-1] ** 2 * x[1:] ** 2).sum() - 13 * x.sum(), np.ones(4), 2)
lp = jaxcut.Separator(model, ["composite"]).relaxation()
points, corners = rng.uniform(lp.lower, lp.upper, (37, len(lp.names))), rng.uniform(1, 1.4, (37, 4))


def cuts(mesh, *box):
    found = jaxcut.Separator(model, ["composite"], mesh=mesh)(points, *box)
    A, b = found.to_scipy()
    return A.toarray(), b, found.point


def relaxation(mesh):
    relaxed = jaxcut.relax(lambda x, w: w * x[0] * x[1] ** 2, "mccormick", mesh=mesh)
    return relaxed(points[:, :2], corners[:, :2] - 0.5, 2.5, 1.5)


def policy(mesh):
    models = [jaxcut.examples.load("polynomial")]
    found = jaxcut.learning.train(models, steps=1, time_limit=None, gradients=False, mesh=mesh)
    return found.weights["out"].round(4)


def minimum(mesh):
    t = np.linspace(0, 3, 20)
    found = jaxcut.minimize(lambda x: jax.numpy.sin(t * x[0] + x[1]) @ t, [(1, 9)] * 2, mesh=mesh)
    assert found.success and found.nodes > 0
    return np.round(found.fun, 2)


assert_same(cuts)
assert_same(minimum)
assert_same(relaxation)
if len(sys.argv) == 1:
    assert_same(lambda mesh: cuts(mesh, corners, corners + 0.6))
    assert_same(policy)
print(f"the same on {mesh.size} devices of {jax.process_count()} processes")

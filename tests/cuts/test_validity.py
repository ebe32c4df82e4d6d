"""Cuts in a box for each point, inside jit, at ties and on fine grids, checked to 50 digits."""

import jax
import numpy as np
import pytest
import scipy.sparse
from backends import on_both
from modes import IS_LONG, seed_range
from reference import evaluate_subexprs
from zoo import UNARY, assert_valid, lp_points, polynomial, random_model, sample, sub_boxes

import jaxcut

SEEDS = seed_range(1)
# Each operator makes the largest kernels slower to compile.
COSTLY = UNARY if IS_LONG else UNARY[:3]


def all_rows(lp):
    """The rows and the column bounds of an LP, as `A @ y <= b`."""
    identity = scipy.sparse.eye_array(len(lp.cost))
    A = scipy.sparse.vstack([lp.A, -lp.A, identity, -identity], format="csr")
    b = np.r_[lp.row_upper, -lp.row_lower, lp.upper, -lp.lower]
    return A[np.isfinite(b)], b[np.isfinite(b)]


@pytest.mark.parametrize("regrid", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
@on_both
def test_each_point_in_its_own_box(seed, regrid):
    model, rng = random_model(seed, 8, unary=COSTLY), np.random.default_rng(seed)
    separator = jaxcut.Separator(model, regrid=regrid)
    lower, upper = sub_boxes(rng, model, 8)
    y = np.concatenate(
        [lp_points(rng, separator, *box, 1) for box in zip(lower, upper, strict=True)]
    )
    cuts = separator(y, lower, upper, max_cuts=4096)
    assert len(cuts) and cuts.local.all()
    A, b = cuts.to_scipy()
    for k, box in enumerate(zip(lower, upper, strict=True)):
        frame = np.array(separator.propagate()[:2])
        if regrid:
            frame[:, : len(model.names)] = box
        points = sample(rng, *box, 25)
        assert_valid(separator, A[cuts.point == k], b[cuts.point == k], points, frame)
        assert_valid(separator, *all_rows(separator.relaxation(*box)), points, frame)


def test_float32_cuts_made_inside_jit():
    model = random_model(0, 8, unary=COSTLY) if IS_LONG else polynomial(4, 6)
    separator = jaxcut.Separator(model, ["factorable", "composite", "grid", "product"])
    rng = np.random.default_rng(0)
    y = lp_points(rng, separator, model.lower, model.upper, 32)
    cuts = jax.jit(lambda y: separator(y, max_cuts=4096))(y)
    assert cuts.padded.side.dtype == np.float32 and not jax.enable_x64.value
    A, b = cuts.to_scipy()
    assert A.dtype == b.dtype == np.float64
    assert len(cuts) > 0.9 * len(separator(y, max_cuts=4096))
    assert_valid(separator, A, b, sample(rng, model.lower, model.upper, 100))


@pytest.mark.parametrize("operation", [np.multiply, np.maximum])
@on_both
def test_a_point_where_two_planes_tie_gets_one_of_them(operation):
    """A choice that XLA computes twice, once with a fused multiply-add, can mix the two."""
    rng, builder = np.random.default_rng(0), jaxcut.ModelBuilder()
    lower, upper = rng.uniform(-3, 0, 24), rng.uniform(0.5, 3, 24)
    x = list(map(builder.variable, [None] * 24, lower, upper))
    builder.minimize(sum(map(operation, x[:12], x[12:])))
    separator = jaxcut.Separator(builder.build())
    share = rng.random((512, 12))
    share = np.c_[share, np.where(rng.random(share.shape) < 0.5, share, 1 - share)]
    y = np.c_[lower + share * (upper - lower), rng.choice([-20, 20], (512, 12))]
    corners = [np.where(np.repeat(ends, 12), lower, upper) for ends in np.ndindex(2, 2)]
    assert_valid(separator, *separator(y).to_scipy(), corners)


@pytest.mark.usefixtures("unoptimised")
@on_both
def test_finer_grids_are_valid_and_tighter():
    """Beyond 24 pieces the grid's kernel sorts and searches."""
    builder = jaxcut.ModelBuilder()
    x, y = builder.variable("x", -1, 2), builder.variable("y", -1.5, 1)
    builder.minimize((x**2 - 1) * (y**3 + 0.5) + x**3 * (y**2 - 1) + x**4 + y**2 - x)
    model, rng, bounds = builder.build(), np.random.default_rng(0), []
    points = sample(rng, model.lower, model.upper, 200)
    for pieces in (1, 8, 32):
        separator = jaxcut.Separator(model, ["grid"], pieces=pieces)
        cuts = separator(lp_points(rng, separator, model.lower, model.upper, 24))
        assert len(cuts)
        assert_valid(separator, *cuts.to_scipy(), points)
        bounds.append(jaxcut.bound(model, ["grid"], pieces=pieces).bound)
    best = min(evaluate_subexprs(model, point)[model.objective] for point in points)
    assert bounds[0] < bounds[1] < bounds[2] <= best

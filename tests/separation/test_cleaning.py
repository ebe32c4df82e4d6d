"""Cleaning only ever relaxes a row, in exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
from backends import everywhere, run

from jaxcut.propagation.intervals import Interval
from jaxcut.separation import cleaning


@everywhere
def test_a_clean_row_is_tame_and_implied(dtype):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(4, 3, 400)) * 10.0 ** rng.integers(-14, 14, (4, 3, 400))).astype(
        dtype
    )
    old, side, box = values[0], values[1, 0], Interval(*np.sort(values[2:], axis=0))
    new, new_side = run(cleaning.cleaned, dtype, old, side, box)
    sizes = np.abs(new[new != 0])
    assert sizes.min() > 1e-9 and sizes.max() < 1e10 and np.isfinite(new_side).mean() > 0.9

    exact = np.frompyfunc(lambda x: Fraction(float(x)), 1, 1)
    for k in np.flatnonzero(np.isfinite(new_side) & new.any(0)):
        largest = np.abs(new[:, k]).argmax()
        scale = exact(new[largest, k]) / exact(old[largest, k])
        change = exact(new[:, k]) - scale * exact(old[:, k])
        worst = np.maximum(*(change * exact(end[:, k]) for end in box)).sum()
        assert scale > 0 and scale * exact(side[k]) + worst <= exact(new_side[k])


def test_a_tiny_term_without_a_bound_loses_the_row():
    box = Interval(np.array([0, -np.inf]), np.array([1, np.inf]))
    assert cleaning.cleaned(jax.numpy.array([1, 1e-12]), jax.numpy.array(0.0), box)[1] == np.inf

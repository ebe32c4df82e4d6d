"""Cleaning only ever relaxes a row, in exact arithmetic."""

from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.sparse
from backends import everywhere, run

from jaxcut._backend.outward import Interval
from jaxcut._cuts import cleaning


@pytest.mark.parametrize("normalises", [False, True])
@everywhere
def test_a_clean_row_is_tame_and_implied(dtype, normalises):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(4, 3, 400)) * 10.0 ** rng.integers(-14, 14, (4, 3, 400))).astype(
        dtype
    )
    old, side, box = values[0], values[1, 0], Interval(*np.sort(values[2:], axis=0))
    box.lower[0, ::3], box.upper[1, ::3] = -np.inf, np.inf
    new, new_side = run(cleaning.cleaned, dtype, old, side, box, np.bool_(normalises))
    sizes = np.abs(new[new != 0])
    assert sizes.min() > 1e-8 and sizes.max() <= (1 if normalises else 2**30)
    assert np.isfinite(new_side).mean() > 0.9
    assert not normalises or (np.abs(new).max(0) > 0.5).mean() > 0.9

    exact = np.frompyfunc(lambda x: Fraction(float(x)), 1, 1)

    def is_implied(k, scale):
        change = exact(new[:, k]) - scale * exact(old[:, k])
        ends = np.where(change > 0, box.upper[:, k], np.where(change < 0, box.lower[:, k], 0))
        if not np.isfinite(ends).all():
            return False
        return scale * exact(side[k]) + (change * exact(ends)).sum() <= exact(new_side[k])

    for k in np.flatnonzero(np.isfinite(new_side) & new.any(0)):
        # The row was scaled by a power of two, which any entry that was kept shows.
        powers = np.frexp(new[:, k])[1] - np.frexp(old[:, k])[1]
        shown = [*powers[new[:, k] != 0], *range(-60, 60)]
        assert any(is_implied(k, Fraction(2) ** int(power)) for power in shown)


def test_a_tiny_term_without_a_bound_loses_the_row():
    box = Interval(np.array([0, -np.inf]), np.array([1, np.inf]))
    assert cleaning.cleaned(jax.numpy.array([1, 1e-12]), jax.numpy.array(0.0), box)[1] == np.inf


def test_sparse_rows_in_range_are_implied():
    rng, exact = np.random.default_rng(1), np.frompyfunc(Fraction, 1, 1)
    A, box = rng.normal(size=(200, 4)) * 10.0 ** rng.integers(-14, 3, (200, 4)), [[-3.0], [7.0]]
    sides, exponents = np.sort(rng.normal(size=(2, 200)), 0), rng.integers(-4, 4, 200)
    rows = cleaning.SparseRows(scipy.sparse.csr_array(A), *sides)
    new = cleaning.in_range(rows, np.tile(box, 4), exponents)
    assert np.abs(new.A.data).min() > 1e-8 and new.A.nnz < A.size
    scale = exact(2.0**exponents)
    change = exact(new.A.toarray()) - scale[:, None] * exact(A)
    least, most = (pick(-3 * change, 7 * change).sum(1) for pick in (np.minimum, np.maximum))
    assert (exact(new.lower) <= scale * exact(sides[0]) + least).all()
    assert (exact(new.upper) >= scale * exact(sides[1]) + most).all()

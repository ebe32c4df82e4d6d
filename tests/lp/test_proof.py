"""Bounds from multipliers, against exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from rational import make, minimum, random_program, rescaled

from jaxcut._lp import dual_repair, safe_bounds
from jaxcut._lp.dual_repair import repair_exactly
from jaxcut._lp.duality import Enclosed, dual_value, reduced_costs
from jaxcut._lp.free_columns import repair_by_enclosure
from jaxcut._lp.safe_bounds import box_bound, lower_bound, proves_infeasible

REPAIRS = [repair_exactly, repair_by_enclosure]


def free_program(rng, columns=3, spare_rows=2):
    """Free columns, and multipliers that are optimal but for rounding."""
    rows = columns + spare_rows
    A, active = rng.normal(size=(rows, columns)), np.arange(rows) < columns
    multipliers = (0.5 + rng.random(rows)) * active
    return make(A.T @ multipliers, A, A @ rng.normal(size=columns) - ~active), multipliers


@pytest.mark.parametrize("missing", [np.inf, 10.0, 1e30])
@pytest.mark.parametrize("bits", [1, 200])
def test_no_multipliers_pass_the_optimum(missing, bits):
    rng = np.random.default_rng(0)
    for _ in range(12):
        program = rescaled(random_program(rng, missing=missing), rng, bits)
        exact = minimum(program)
        for sizes in ([1.0], [0.0, 1.0], [1e-320, 1e-20], [1.0, 1e307], [1.0, np.inf, np.nan]):
            multipliers = rng.normal(size=4) * rng.choice(sizes, 4)
            assert box_bound(program) <= lower_bound(program, multipliers) <= exact


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounded_multipliers_prove_a_close_bound(dtype):
    rng = np.random.default_rng(1)
    for _ in range(20):
        program, multipliers = free_program(rng)
        exact = minimum(program)
        assert exact - 1e-9 <= lower_bound(program, multipliers.astype(dtype)) <= exact


def test_reduced_costs_enclose_the_exact_ones():
    rng = np.random.default_rng(2)
    for width in (0.0, 1e-15, 1e-3) * 10:
        program, low = free_program(rng)
        high = low + width
        reduced = reduced_costs(program, Enclosed(low, high))
        for j, column in enumerate(program.A.toarray().T):
            for corner in (np.where(column > 0, low, high), np.where(column > 0, high, low)):
                used = sum(Fraction(a) * Fraction(m) for a, m in zip(column, corner, strict=True))
                assert reduced.low[j] <= Fraction(program.cost[j]) - used <= reduced.high[j]


@pytest.mark.parametrize(
    ("cost", "lower"),
    [
        ([0.1, 0.1], [3.0, 3.0]),
        ([1.0, 1.0, 1.0], [1e16, -1.0, -1e16]),
        ([1e-200], [-1e-200]),
        ([1e200, 1e200], [1e200, -1e200]),
        ([1.0, 1.0], [-1.7e308, -1.7e308]),
    ],
    ids=["rounding", "cancellation", "underflow", "product overflow", "sum overflow"],
)
def test_the_box_bound_rounds_down(cost, lower):
    exact = sum(Fraction(c) * Fraction(y) for c, y in zip(cost, lower, strict=True))
    assert box_bound(make(cost, lower=lower)) <= exact


@pytest.mark.parametrize("route", REPAIRS)
@pytest.mark.parametrize("noise", [0.0, 1e-9])
def test_each_repair_recovers_the_bound_that_free_columns_lose(route, noise):
    rng = np.random.default_rng(3)
    for _ in range(10):
        program, multipliers = free_program(rng)
        start = multipliers * (1 + noise * rng.normal(size=5))
        given, exact = Enclosed(start, start), minimum(program)
        assert dual_value(program, given, reduced_costs(program, given)) == -math.inf
        assert exact - 1e-9 - 1e5 * noise <= dual_value(program, *route(program, start)) <= exact


@pytest.mark.parametrize("route", REPAIRS)
@pytest.mark.parametrize("tilt", [0.0, 2.0**-52])
def test_no_repair_bounds_a_barely_unbounded_program(route, tilt):
    program = make([1, 1 + 2.0**-51], [[1, 1], [1, 1 + tilt]], row_lower=1)
    assert minimum(program) == -math.inf
    repaired = route(program, np.array([0.5, 0.5]))
    assert repaired is None or dual_value(program, *repaired) == -math.inf


def test_exact_repair_brings_in_a_row_whose_multiplier_is_zero():
    program = make([1, 1e-12], np.eye(2), row_lower=[1, -1])
    exact = minimum(program)
    assert exact - 1e-14 <= dual_value(program, *repair_exactly(program, np.r_[1.0, 0])) <= exact


def test_enclosure_takes_over_when_fractions_run_out_of_budget(monkeypatch):
    program, multipliers = free_program(np.random.default_rng(4))
    monkeypatch.setattr(dual_repair, "BUDGET", 5)
    assert repair_exactly(program, multipliers) is None
    assert minimum(program) - 1e-11 <= lower_bound(program, multipliers) <= minimum(program)
    monkeypatch.setattr(safe_bounds, "repair_by_enclosure", lambda *_: None)
    assert lower_bound(program, multipliers) == -math.inf


def test_a_ray_proves_infeasibility_only_when_it_is_true():
    for side, infeasible in ((1 - 1e-12, True), (1.0, False), (1 + 1e-12, False)):
        program = make([1, 0], [[0.1, 0.3], [0.1, 0.3]], [1, -np.inf], [np.inf, side])
        assert (minimum(program) == math.inf) == infeasible
        assert proves_infeasible(program, np.array([1.0, -1 - 1e-9])) == infeasible


def test_the_offset_is_added_rounding_down():
    assert 1 - 1e-15 < box_bound(make([1], lower=-1e-20, offset=1.0)) < 1


def test_enclosure_refuses_a_system_that_rounding_could_make_singular():
    program = make([1, 1], [[1, 1], [1, 1 + 2.0**-52]], row_lower=1, row_upper=1)
    assert repair_by_enclosure(program, np.array([0.5, 0.5])) is None

"""The solver's statuses, bounds and points, against exact optima."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import highspy
import numpy as np
import pytest
from rational import make, minimum, random_program, rescaled
from scipy.sparse import csr_array

from jaxcut._lp import highs, retries, safe_bounds, solver
from jaxcut._lp.highs import Claim, Highs
from jaxcut._lp.solver import LpSolver, Outcome

# The optimum is 7/5, at (4/5, 3/5). The column bounds alone prove 0.
SMALL = make([1, 1], [[1, 2], [3, 1]], row_lower=[2, 3], lower=0)


def solve(program, seconds=math.inf):
    return LpSolver(program).solve(seconds)


def assert_feasible(program, point):
    activity, slack = program.A @ point, 1e-6 * (abs(program.A) @ (1 + abs(point)))
    assert np.all((program.lower <= point) & (point <= program.upper))
    assert np.all((program.row_lower - slack <= activity) & (activity <= program.row_upper + slack))


def assert_solves(program, solution):
    """The status of a minimisation is the true one, and its bound is valid and close."""
    exact = minimum(program)
    assert solution.bound <= exact
    if exact == math.inf:
        assert solution.status is Outcome.INFEASIBLE
        assert (solution.point, solution.bound) == (None, math.inf)
        return
    assert solution.status is (Outcome.UNBOUNDED if exact == -math.inf else Outcome.OPTIMAL)
    assert_feasible(program, solution.point)
    if exact > -math.inf:
        close = pytest.approx(float(exact), rel=1e-5, abs=1e-6 * min(1, abs(program.cost).sum()))
        assert (solution.bound, solution.value) == (close, close)
        assert program.cost @ solution.point + program.offset == close


def feasible_programs(seed, count, **options):
    """Random programs, less those that rounding in their equalities made infeasible."""
    rng = np.random.default_rng(seed)
    programs = (random_program(rng, rows=3, **options) for _ in itertools.count())
    return itertools.islice((each for each in programs if minimum(each) < math.inf), count)


@pytest.mark.parametrize("missing", [np.inf, 10.0, 1e9, 1e15])
def test_free_one_sided_and_distant_columns(missing):
    for program in feasible_programs(0, 20, missing=missing):
        assert_solves(program, solve(program))


def test_degenerate_programs_of_every_status():
    rng, seen = np.random.default_rng(1), set()
    for _ in range(100):
        m, n = rng.integers(5), rng.integers(1, 4)
        side = rng.integers(-3, 3, m)
        row_lower, row_upper = side + rng.choice([0, -np.inf], m), side + rng.choice([0, np.inf], m)
        lower, upper = rng.choice([-np.inf, -1, 0], n), rng.choice([0, 2, np.inf], n)
        cost, A = rng.integers(-2, 3, n), rng.integers(-2, 3, (m, n))
        program = make(cost, A, row_lower, row_upper, lower, upper)
        assert_solves(program, solution := solve(program))
        seen.add(solution.status)
    assert seen == {Outcome.OPTIMAL, Outcome.INFEASIBLE, Outcome.UNBOUNDED}


def test_badly_scaled_programs_are_solved():
    rng = np.random.default_rng(2)
    for program in feasible_programs(2, 30):
        program = rescaled(program, rng, bits=20)
        assert_solves(program, solve(program))


@pytest.mark.parametrize("digits", [10, 150])
def test_bounds_stay_valid_where_no_scaling_helps(digits):
    rng = np.random.default_rng(3)
    for _ in range(25):
        program = random_program(rng, rows=3)
        A = program.A.toarray() * 10.0 ** rng.integers(-digits, digits, program.A.shape)
        program = replace(program, A=csr_array(A))
        solution = solve(program)
        assert solution.bound <= minimum(program)
        assert (solution.status is Outcome.INFEASIBLE) == (solution.bound == math.inf)


@pytest.mark.parametrize("setting", retries.SETTINGS)
def test_each_setting_solves_on_its_own(monkeypatch, setting):
    monkeypatch.setattr(retries, "SETTINGS", [setting])
    for program in feasible_programs(4, 5, missing=1e3):
        assert_solves(program, solve(program))


@pytest.mark.parametrize(
    "program",
    [
        replace(SMALL, offset=-7.0),
        make([1], offset=3.0),
        make([1], [[1]], row_lower=2, upper=1),
    ],
    ids=["optimal", "unbounded", "infeasible"],
)
def test_maximising_mirrors_minimising(program):
    high = solve(replace(program, sense="max", cost=-program.cost, offset=-program.offset))
    assert_solves(program, replace(high, bound=-high.bound, value=-high.value))


@pytest.mark.parametrize(
    "program",
    [
        make([1, -2], lower=-1, upper=3, offset=0.5),
        make([0, 1], lower=[-np.inf, 2]),
        make([1, 1], lower=[-np.inf, 0]),
        make([], offset=2.0),
        make([], [[]], -1, 1),
        make([], [[]], 1, 2),
    ],
)
def test_programs_without_rows_or_columns(program):
    solution = solve(program)
    if not program.cost.size:
        feasible = np.all(program.row_lower <= 0)
        assert solution.bound == (program.offset if feasible else math.inf)
    else:
        assert_solves(program, solution)


@pytest.mark.parametrize(
    "program",
    [
        make([1], lower=1, upper=1 - 1e-16),
        make([1], lower=np.inf),
        make([1], [[1]], 2, 1),
        make([1], [[1]], row_upper=-np.inf),
        make([1], [[0]], row_lower=1e-12),
        make([1], [[0]], row_upper=-1e-300, lower=0),
        make([1, 0], [[0, 1], [0, 1]], [1e-8, -np.inf], [np.inf, 0]),
    ],
)
def test_narrow_and_trivial_infeasibility(program):
    solution = solve(program)
    assert (solution.status, solution.bound) == (Outcome.INFEASIBLE, math.inf)


@pytest.mark.parametrize("status", list(Outcome))
def test_no_claim_of_highs_is_taken_on_trust(monkeypatch, status):
    rng = np.random.default_rng(5)

    def claim(self, deadline):
        point, rows = rng.normal(size=len(self.cost_unit)), len(self._row_factors)
        return Claim(status, point, 10 * rng.normal(size=rows))

    monkeypatch.setattr(Highs, "run", claim)
    for program in feasible_programs(5, 5):
        solution = solve(program)
        assert solution.status is not Outcome.INFEASIBLE
        assert solution.bound <= minimum(program)


def test_infeasibility_is_proven_without_a_ray(monkeypatch):
    monkeypatch.setattr(retries, "proves_infeasible", lambda *_: False)
    program = replace(SMALL, upper=np.full(2, 0.5))
    assert_solves(program, solve(program))


@pytest.mark.parametrize(
    "program",
    [
        make([-1, 0], [[1, -1]], row_upper=1, lower=0),
        make([-1e-9, 1], lower=0),
        make([-1, 0], [[0, 1e-6]], row_lower=1),
        make([-1, 0], [[0, 1e-12]], row_lower=1),
        make([-1, 0], [[0, 1]], row_lower=1e15),
    ],
    ids=["plain", "faint ray", "first box empty", "all boxes empty", "huge side"],
)
def test_an_unbounded_program_gives_a_far_point(program):
    assert_solves(program, solution := solve(program))
    assert solution.point[0] >= 1e4


def test_far_points_recede_until_a_cut_bounds_the_program():
    lp = LpSolver(make([-1], lower=0))
    reaches = [lp.solve().point[0] for _ in range(6)]
    assert reaches == sorted(reaches) and reaches[0] < reaches[-1] == reaches[-2]
    lp.add_cuts(csr_array([[1.0]]), [5.0])
    assert_solves(make([-1], upper=5), lp.solve())
    lp.remove_cuts([True])
    assert lp.solve().point[0] == reaches[0]


def test_an_optimum_beyond_the_reach_of_highs_keeps_its_bound():
    solution = solve(make([-1], lower=0, upper=1e30))
    assert solution.status is Outcome.UNBOUNDED
    assert -1.000001e30 <= solution.bound <= -1e30


@pytest.mark.parametrize("seed", range(8))
def test_cuts_come_and_go(seed):
    rng = np.random.default_rng(seed)
    cost, lower = rng.normal(size=2), [-3, -np.inf]
    lp, A, b = (
        LpSolver(make(cost, [[1, 1]], row_upper=4, lower=lower)),
        np.zeros((0, 2)),
        np.zeros(0),
    )
    for _ in range(6):
        mask = rng.random(len(b)) < 0.5
        lp.remove_cuts(mask)
        size = 10.0 ** rng.integers(-12, 17, (rng.integers(3), 1))
        new = (rng.normal(size=(len(size), 3)) + np.r_[0, 0, 1]) * size
        lp.add_cuts(csr_array(new[:, :2]), new[:, 2])
        A, b = np.r_[A[~mask], new[:, :2]], np.r_[b[~mask], new[:, 2]]
        solution = lp.solve()
        assert_solves(make(cost, [[1, 1], *A], row_upper=[4, *b], lower=lower), solution)
        assert solution.cut_duals.shape == b.shape


@pytest.mark.parametrize(("sense", "sign"), [("min", -1), ("max", 1)])
def test_cut_duals_are_nonnegative_and_in_the_cuts_own_units(sense, sign):
    lp = LpSolver(make([3 * sign, sign], [[1, 1]], row_upper=10, sense=sense))
    lp.add_cuts(csr_array([[1e-3, 0], [0, 1], [0, 1e8]]), [1e-3, 5, 2e8])
    assert lp.solve().cut_duals == pytest.approx([3e3, 0, 1e-8], abs=0)


def test_removing_an_impossible_cut_restores_the_optimum():
    lp = LpSolver(SMALL)
    lp.remove_cuts([])
    for side in (-1.0, -np.inf):
        assert_solves(SMALL, lp.solve())
        lp.add_cuts(csr_array([[1.0, 1.0]]), [side])
        assert lp.solve().status is Outcome.INFEASIBLE
        lp.remove_cuts([True])
    assert_solves(SMALL, lp.solve())


def test_a_time_limit_of_zero_gives_the_box_bound_and_can_be_resumed():
    lp = LpSolver(SMALL)
    solution = lp.solve(0)
    assert (solution.status, solution.point, solution.bound) == (Outcome.TIME_LIMIT, None, 0)
    assert_solves(SMALL, lp.solve())


def test_no_repair_starts_after_the_time_limit(monkeypatch):
    monkeypatch.setattr(safe_bounds, "_repaired", lambda *_: pytest.fail("a repair ran"))
    assert solve(make([1], [[1]], row_lower=1), seconds=0).status is Outcome.TIME_LIMIT


@pytest.mark.parametrize(
    "program", [make([-1], lower=0), SMALL, replace(SMALL, upper=np.full(2, 0.5))]
)
def test_time_may_run_out_at_any_step(monkeypatch, program):
    clock = SimpleNamespace(monotonic=itertools.count(step=100).__next__)
    monkeypatch.setattr(highs, "time", clock)
    monkeypatch.setattr(solver, "time", clock)
    for seconds in range(50, 1000, 100):
        solution = solve(program, seconds)
        assert solution.bound <= minimum(program)
        if solution.status is not Outcome.TIME_LIMIT:
            assert_solves(program, solution)
            assert solution.status is not Outcome.UNBOUNDED or solution.point[0] >= 1e4
    assert solution.status is not Outcome.TIME_LIMIT


def test_a_thread_pool_made_by_another_user_of_highs_is_joined():
    highspy.Highs.resetGlobalScheduler(True)
    try:
        other = highspy.Highs()
        other.setOptionValue("output_flag", False)
        other.setOptionValue("threads", 2)
        other.run()
        assert_solves(SMALL, solve(SMALL))
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_repeated_entries_add_up_and_the_input_is_left_alone():
    A = csr_array(([1.0, 2.0, 0.0], [0, 0, 1], [0, 3]), shape=(1, 2))
    program = make([1, 1], A, row_lower=6, lower=0)
    solution = solve(program)
    assert program.A.data.tolist() == [1, 2, 0]
    assert_solves(program, solution)


@pytest.mark.parametrize("name", ["cost", "row_lower", "row_upper", "lower", "upper"])
def test_a_bad_vector_is_named(name):
    with pytest.raises(ValueError, match=f"^{name} contains NaN"):
        LpSolver(replace(SMALL, **{name: np.array([0, np.nan])}))
    with pytest.raises(ValueError, match=rf"^{name} has shape \(3,\), not \(2,\)"):
        LpSolver(replace(SMALL, **{name: np.zeros(3)}))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"sense": "minimize"}, "sense must be 'min' or 'max'"),
        ({"offset": np.nan}, "offset must be finite"),
        ({"cost": np.array([1, np.inf])}, "cost contains an infinite"),
        ({"A": csr_array([[1, np.nan], [1, 1]])}, "A contains NaN"),
        ({"A": csr_array([[1, np.inf], [1, 1]])}, "A contains an infinite"),
        ({"A": np.ones(2)}, r"A has shape \(2,\)"),
    ],
)
def test_a_bad_program_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        LpSolver(replace(SMALL, **fields))


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("add_cuts", ([[1, np.nan]], [0]), "A contains NaN"),
        ("add_cuts", ([[1, 1]], [np.nan]), "b contains NaN"),
        ("add_cuts", ([[1, 1, 1]], [0]), "3 columns, not 2"),
        ("add_cuts", ([1, 1], [0]), r"A has shape \(2,\)"),
        ("add_cuts", ([[1, 1]], [0, 0]), r"b has shape \(2,\)"),
        ("remove_cuts", ([0],), "mask must be 1 booleans"),
        ("remove_cuts", ([True, True],), "mask must be 1 booleans"),
        ("solve", (np.nan,), "seconds is NaN"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(method, arguments, message):
    lp = LpSolver(SMALL)
    lp.add_cuts(csr_array([[1.0, 0.0]]), [9.0])
    lp.solve()
    with pytest.raises(ValueError, match=message):
        getattr(lp, method)(*arguments)
    assert_solves(SMALL, lp.solve())

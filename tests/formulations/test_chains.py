"""He's section 4.3: its examples, and the vertices of its formulations."""

import dataclasses
import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from reference import hull_value
from scipy.optimize import milp

import jaxcut
from jaxcut._lp.derived_programs import with_cuts
from jaxcut.formulations import Formulation

pytestmark = pytest.mark.usefixtures("unoptimised")


def program(count, A=(), b=()):
    A, free = scipy.sparse.csr_array(np.reshape(A, (-1, count)), dtype=float), np.full(count, 1e3)
    sides, names = (np.full(len(b), -np.inf), np.array(b, float)), tuple(map(str, range(count)))
    zeros = np.zeros(count)
    return jaxcut.LinearProgram(zeros, 0.0, "min", A, *sides, -free, free, zeros > 0, names)


def extreme(formulation, column, sign, fixed, is_whole=True):
    """A column's least or greatest value with all cuts, while some columns are fixed."""
    lp = formulation.program
    cost = sign * np.eye(len(lp.names))[column]
    lp.lower[[*fixed]] = lp.upper[[*fixed]] = [*fixed.values()]
    for _ in range(100):
        rows, bounds = (lp.A, lp.row_lower, lp.row_upper), (lp.lower, lp.upper)
        y = milp(cost, constraints=rows, bounds=bounds, integrality=lp.integer & is_whole).x
        if not len((cuts := formulation.cuts(y))[1]):
            return y[column]
        lp = with_cuts(lp, *cuts)
    raise AssertionError("the cuts do not converge")


def squares(breakpoints, faces, bounds):
    """x₁²x₂² on [0, 3] by [0, 2], in the columns x₁, x₂, f₁, f₂ and their product."""
    tangents = [(0, 1), (0, 2), (0, 3), (1, 1), (1, 2)]
    A = [2 * t * np.eye(5)[i] - np.eye(5)[2 + i] for i, t in tangents]
    formulation = Formulation(program(5, A, [t * t for _, t in tangents]))
    first = formulation.incremental(2, breakpoints, faces)
    second = formulation.incremental(3, [0, 4])
    if bounds:
        formulation.estimator(first, {0: 2}, -1, bounds[0])
        formulation.estimator(first, {0: 4}, -4, bounds[1])
    formulation.product(4, (first, first.breakpoints), (second, second.breakpoints))
    return formulation


def test_example_4_3_1():
    """Without its binary the paper prints 6, where its own formula gives 8."""
    formulation, at = squares([0, 5, 8, 9], [1], (5, 8)), {0: 2.5, 1: 1.5}
    assert extreme(formulation, 4, 1, at) == pytest.approx(10)
    assert extreme(formulation, 4, 1, at, is_whole=False) == pytest.approx(8)


def test_example_4_3_2():
    """The paper prints 0 for the second, which is the value without the binary."""
    plain, at = squares([0, 5, 8, 9], [1], (5, 8)), {0: 2, 1: 1}
    local = squares([0, 3.5, 5, 8, 9], [2], ([3.5, 5], [5, 8]))
    found = extreme(plain, 4, 1, at, False), extreme(plain, 4, 1, at), extreme(local, 4, 1, at)
    assert found == pytest.approx([0, 1, 1.5], abs=1e-5)


def discrete_product(first, second, logarithmic):
    """Each factor is its variable's values and its own. The columns are x₁, x₂ and the product."""
    formulation = Formulation(program(3))
    chains = [formulation.discrete(i, x, logarithmic) for i, (x, _) in enumerate((first, second))]
    formulation.product(2, (chains[0], first[1]), (chains[1], second[1]))
    return formulation, chains


def all_cuts(formulation, chains):
    """Those at many points of the two simplices, far above and far below the product."""
    rng, points = np.random.default_rng(0), np.zeros((3000, len(formulation.program.names)))
    for chain in chains:
        weights = rng.dirichlet(np.full(len(chain.z) + 1, 0.7), len(points))
        points[:, chain.z] = 1 - weights.cumsum(1)[:, :-1]
    points[:, 2] = rng.choice([-1e3, 1e3], len(points))
    return formulation.cuts(points)


def test_example_4_3_3():
    square = [0, 1, 2], [0, 1, 4]
    formulation, chains = discrete_product(square, square, logarithmic=False)
    A, b = all_cuts(formulation, chains)
    A = A.toarray()
    # The paper's coordinates are s = (z[0], z[0] + z[1]).
    on_s = [A[:, chain.z] @ np.linalg.inv([[1, 0], [1, 1]]) for chain in chains]
    rows = np.round(np.c_[-on_s[0], -on_s[1], b] / A[:, [2]], 6)
    assert {*map(tuple, rows[A[:, 2] > 0])} == {
        *[(0, 0, -8, 12, 0), (-3, 3, -11, 12, 0), (-12, 12, -2, 3, 0)],
        *[(-2, 3, -12, 12, 0), (-11, 12, -3, 3, 0), (-8, 12, 0, 0, 0)],
    }
    assert {*map(tuple, rows[A[:, 2] < 0])} == {
        *[(-8, 12, -8, 12, -16), (1, 3, 1, 3, -7), (4, 0, -2, 3, -4)],
        *[(-2, 3, 4, 0, -4), (1, 0, 1, 0, -1), (0, 0, 0, 0, 0)],
    }
    for x, ends in {(1.5, 1.5): [4, 12], (1.8, 1.7): [10, 13.6], (0.5, 1): [0, 4]}.items():
        found = [extreme(formulation, 2, sign, dict(enumerate(x)), False) for sign in (1, -1)]
        assert found == pytest.approx(ends, abs=1e-5)


def vertices(lp):
    """By double description in exact integers, from a simplex that holds the whole box."""
    n = len(lp.names)
    A = np.vstack([lp.A.toarray(), np.eye(n)])
    rows = np.c_[A, -np.r_[lp.row_lower, lp.lower], -A, np.r_[lp.row_upper, lp.upper]]
    rows = np.array([row for row in rows.reshape(-1, n + 1) if np.isfinite(row[-1])])
    assert np.abs(rows - rows.round()).max() < 1e-9
    corners = np.c_[lp.lower - 1 + np.eye(n + 1, n) * 10**6, np.ones(n + 1)].astype(int)
    # Each vertex has a last entry to divide by, and the set of its tight rows.
    found = [(x, {*range(-n - 1, 0)} - {-1 - k}) for k, x in enumerate(corners.astype(object))]
    for k, row in enumerate(rows.round().astype(int).astype(object)):
        inside, outside = ([v for v in found if sign * row @ v[0] > 0] for sign in (1, -1))
        on = [(x, tight | {k}) for x, tight in found if row @ x == 0]
        for (x, first), (y, second) in itertools.product(inside, outside):
            if len(both := first & second) >= n - 1 and sum(both <= t for _, t in found) == 2:
                between = (row @ x) * y - (row @ y) * x
                on.append((between // math.gcd(*between), both | {k}))
        found = inside + on
    return np.array([x[:-1] / x[-1] for x, _ in found], float)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("sizes", [(2, 2), (3, 3), (2, 5), (4, 3)])
def test_every_vertex_is_a_point_of_the_graph(sizes, logarithmic):
    """The factors are not monotone, and their signs change."""
    rng = np.random.default_rng(sizes)
    factors = [(np.sort(rng.permutation(9)[:n]), rng.permutation(8)[:n] - 3) for n in sizes]
    formulation, chains = discrete_product(*factors, logarithmic)
    lp = with_cuts(formulation.program, *all_cuts(formulation, chains))
    found = vertices(lp)
    assert (found == found.round()).all() and len(found) == math.prod(sizes)
    pairs = itertools.product(*(zip(*factor, strict=True) for factor in factors))
    assert {*map(tuple, found[:, :3])} == {(x, y, f * g) for (x, f), (y, g) in pairs}
    binaries = [np.ceil(np.log2(n)) if logarithmic else n - 1 for n in sizes]
    assert lp.integer.sum() == sum(binaries)


@pytest.mark.parametrize("count", [3, 6, 8])
def test_whole_bits_leave_exactly_the_values(count):
    formulation, values = Formulation(program(1)), np.arange(count) ** 2
    formulation.discrete(0, values)
    lp, reached = formulation.program, []
    for bits in itertools.product([0, 1], repeat=lp.integer.sum()):
        own = dataclasses.replace(lp, lower=lp.lower.copy(), upper=lp.upper.copy())
        own.lower[lp.integer] = own.upper[lp.integer] = bits
        rows, cost = (lp.A, lp.row_lower, lp.row_upper), np.eye(len(lp.names))[0]
        ends = [milp(s * cost, constraints=rows, bounds=(own.lower, own.upper)) for s in (1, -1)]
        reached += [round(end.x[0], 6) for end in ends if end.success]
    assert sorted(reached) == values.repeat(2).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_a_divided_product_is_the_hull_in_each_part(seed):
    rng, formulation = np.random.default_rng(seed), Formulation(program(3))
    a, values = np.sort(rng.uniform(-3, 3, (2, 12))), rng.normal(size=(2, 12))
    chains = [formulation.incremental(i, a[i], [5]) for i in range(2)]
    formulation.product(2, *zip(chains, values, strict=True))
    x = rng.uniform(a[:, 0], a[:, -1])
    parts = [range(6) if x[i] < a[i, 5] else range(5, 12) for i in range(2)]
    i, k = np.array([*itertools.product(*parts)]).T
    for sign, side in ((1, "under"), (-1, "over")):
        hull = hull_value(np.c_[a[0, i], a[1, k]], values[0, i] * values[1, k], x, side)
        assert extreme(formulation, 2, sign, dict(enumerate(x))) == pytest.approx(hull, abs=1e-4)


@pytest.mark.parametrize("over", [False, True])
def test_an_estimator_reaches_its_bound_in_each_part_and_no_further(over):
    sign, formulation = -1 if over else 1, Formulation(program(2))
    chain = formulation.incremental(0, np.sort(sign * np.arange(7)), [2, 4])
    caps = np.array([1, 3, 5])
    formulation.estimator(chain, {1: 1}, 0, (sign * caps)[::sign], over)
    for f in (0.5, 1.5, 2.5, 3.5, 4.5, 5.5):
        reached = extreme(formulation, 1, -sign, {0: sign * f})
        assert reached == pytest.approx(sign * min(f, caps[int(f // 2)]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f, _: f.incremental(0, [1, 1]), "numbers that rise"),
        (lambda f, _: f.discrete(99, [0, 1]), "no column 99"),
        (lambda f, _: f.incremental(1, [0, 1, 2], [2]), "faces must be from 1 to 1"),
        (lambda f, chain: f.function(1, chain, [0, np.nan]), "values must be finite"),
        (lambda f, chain: f.product(1, (chain, [0, 1]), (chain, [0, 1])), "on one column"),
        (lambda f, chain: f.estimator(chain, {1: 1}, 0, [1, 2]), "bounds must be one number"),
        (lambda f, _: f.cuts(np.zeros((1, 2))), r"shape \(batch, 3\)"),
    ],
)
def test_bad_input_is_named(call, cause):
    formulation = Formulation(program(2))
    with pytest.raises(ValueError, match=cause):
        call(formulation, formulation.discrete(0, [0, 1], logarithmic=False))

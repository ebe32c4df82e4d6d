"""Staircase expansions, the Lovász extension and RLT (He, sections 4.1 and 4.2)."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from reference import hull_value

import jaxcut
from jaxcut.envelopes import Difference, expansion, lovasz, staircase

pytestmark = pytest.mark.usefixtures("x64")

GRID = np.array(np.meshgrid(*[np.linspace(0, 1, 41)] * 2)).reshape(2, -1)


def total(steps, outer, u, a=None):
    return sum(step.value(outer, u, a) for step in steps)


def staircases(*counts):
    return set(itertools.permutations(i for i, n in enumerate(counts) for _ in range(n)))


@pytest.mark.parametrize("outer", [math.prod, lambda f: np.exp(sum(f)), np.minimum.reduce])
def test_theorem_4_1_1(outer):
    """Each point has bounding functions of its own, and better estimators give a better bound."""
    rng = np.random.default_rng(0)
    a = np.sort(rng.random((3, 3, 200)), axis=1)
    f = rng.uniform(a[:, :1], a[:, 2:])
    best = np.minimum(f, a)
    weaker = best - np.array([0, 1, 0])[:, None] * rng.random(a.shape) * (best - a[:, :1])
    for moves in sorted(staircases(2, 2, 2))[::7]:
        steps = expansion(moves)
        assert total(steps, outer, weaker) == pytest.approx(outer(f[:, 0]))
        chain = [outer(f[:, 0]), total(steps, outer, best, a), total(steps, outer, weaker, a)]
        assert (np.diff(chain, axis=0) >= -1e-12).all()


def test_example_4_1_1():
    (u1, u2), (f1, f2) = np.random.default_rng(0).random((2, 2, 9))
    u, a = [[1, u1, f1], [2, u2, f2]], [[1, 3, 4], [2, 5, 7]]
    expected = (2 - 5) * u1 + (3 - 4) * u2 + 5 * f1 + 4 * f2 - 3 * 2
    assert total(expansion([0, 1, 0, 1]), math.prod, u, a) == pytest.approx(expected)


def test_example_4_1_3():
    a, x = np.array([[1, 2], [0, 3], [2, 5]]), np.array([1.5, 1, 4])
    u = np.c_[a[:, 0], x]
    assert min(total(expansion(moves), math.prod, u, a) for moves in staircases(1, 1, 1)) == 10

    def corner(s):
        return math.prod(low + (high - low) * s[i] for i, (low, high) in enumerate(a))

    assert lovasz(corner, (x - a[:, 0]) / np.ptp(a, axis=1)).value == pytest.approx(10)


@pytest.mark.parametrize(
    ("x", "value"),
    [
        ((0, 2), 2),
        ((2.5, 1.5), 1.745781915781),
        ((1, 1), 0.7966255326251),
        ((4, 1), 1.986307431082),
    ],
)
def test_example_4_1_4(x, value):
    s = np.array([0, max(0.75 * x[1] ** 2, 2 * x[1] - 1), x[1] ** 2])
    z = np.r_[x[0] / 5, np.diff(s) / [3, 1]]
    cut = lovasz(lambda z: jnp.sqrt(5 * z[0] + 3 * z[1] + z[2]), z, side="under")
    assert cut.value == pytest.approx(value)


@pytest.mark.parametrize("side", ["over", "under"])
def test_the_lovasz_extension_is_the_envelope(side):
    """Corollary 4.1.2, for a set function that is a table."""
    rng, vertices = np.random.default_rng(0), np.array(list(np.ndindex(2, 2, 2, 2)))
    table = (vertices @ rng.random(4)) ** (3 if side == "over" else 0.5) + vertices @ [1, -2, 0, 3]
    z = np.c_[rng.random((4, 6)), np.full(4, 0.5), [1, 0, 0, 1]]
    cut = lovasz(lambda s: jnp.asarray(table).reshape(2, 2, 2, 2)[*s.astype(int)], z, side=side)
    assert cut.value == pytest.approx([hull_value(vertices, table, point, side) for point in z.T])
    slack = vertices @ cut.alpha + cut.beta - table[:, None]
    assert (slack >= 0).all() if side == "over" else (slack <= 0).all()


def test_on_chains_it_is_the_staircase_cut():
    """Corollaries 4.1.3 and 4.1.4."""
    a = np.array([[0.0, 3, 4], [1, 2, 6]])
    z = -np.sort(-np.random.default_rng(0).integers(0, 5, (2, 2, 30)) / 4, axis=1)
    rises = np.diff(a)[..., None]
    s = np.insert(rises * z, 0, a[:, :1], axis=1).cumsum(1)
    cut = lovasz(lambda z: (3 * z[0] + z[1]) * (1 + z[2] + 4 * z[3]), z.reshape(4, -1))
    np.testing.assert_allclose(cut.value, staircase(lambda f: f[0] * f[1], s, a).value, atol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"some order of \[0, 0\]"):
        Difference((1,), (2, 1)).expanded([0, 1])
    with pytest.raises(ValueError, match=r"z\[1\] is not finite"):
        lovasz(sum, [0, np.nan])
    with pytest.raises(ValueError, match="side must be"):
        lovasz(sum, [0, 1], side="above")


def test_examples_4_2_3_and_4_2_4():
    """Expanded to the end, a product of sums is the sum of all products of their terms."""
    terms = np.random.default_rng(0).random((3, 3))
    steps = [Difference((), (2, 2, 2))]
    for _ in range(3):
        moves = (
            [i for i, j in enumerate(s.at) if i not in s.along for _ in range(j)] for s in steps
        )
        steps = [
            part for step, own in zip(steps, moves, strict=True) for part in step.expanded(own)
        ]
    values = {step.at: step.value(math.prod, terms.cumsum(1)) for step in steps}
    assert values == pytest.approx({e: terms[range(3), e].prod() for e in np.ndindex(3, 3, 3)})


def test_example_4_2_6():
    """Three of the differences get McCormick's planes, and the last a staircase's."""
    s = np.array(list(itertools.product([(0, 0, 0), (0, 3, 3), (0, 3, 4)], repeat=3))).transpose(
        1, 2, 0
    )
    (_, s11, s12), (_, s21, s22), (_, s31, s32) = s
    steps = [step.value(math.prod, s) for step in expansion([0, 1, 2, 0, 1, 2])]
    relaxed = [
        (3 * s11 + 3 * s21 - 9) * s31,
        (s12 - s11) * (3 * s21 + 3 * s31 - 9),
        (3 * s12 + 4 * s31 - 12) * (s22 - s21),
        (3 * s12 + 3 * s22 + s11 + s21 - 15) * (s32 - s31),
    ]
    assert not np.any(steps[:3]) and (np.array(steps[3:]) >= relaxed).all()
    assert (sum(relaxed)[-1], sum(steps)[-1]) == (63, 64)


def rlt_minimum(objective, factors, most, degree=np.inf):
    """Over the products of at most `most` factors. Entry (i, j) is the weight of x₁ⁱ x₂ʲ."""
    products = (
        functools.reduce(scipy.signal.convolve2d, chosen)
        for count in range(1, most + 1)
        for chosen in itertools.combinations_with_replacement(factors, count)
    )
    kept = [p for p in products if sum(p.shape) - 2 <= degree]
    cost, *rows = (np.pad(p, [(0, 9 - n) for n in p.shape]).ravel() for p in (objective, *kept))
    bounds = [(1, 1)] + [(None, None)] * 80
    return scipy.optimize.linprog(cost, -np.array(rows), np.zeros(len(rows)), bounds=bounds).fun


def in_both(*polynomials):
    return [np.reshape(p, shape).astype(float) for p in polynomials for shape in ((-1, 1), (1, -1))]


def fitted(values):
    """The polynomial of degree at most 3 in each variable that has these values on `GRID`."""
    basis = np.polynomial.polynomial.polyvander2d(*GRID, [3, 3])
    return np.linalg.lstsq(basis, values)[0].round(9).reshape(4, 4)


def under_product(u, a, moves):
    """Corollary 4.1.1: the second factor is switched by (4.8), and the product negated."""
    switched = [own - u[1][-1] - level for own, level in zip(u[1][::-1], a[1][::-1], strict=True)]
    switched[0], switched[-1] = -a[1][-1], -u[1][-1]
    return -total(expansion(moves), math.prod, [u[0], switched], [a[0], -np.array(a[1][::-1])])


def test_examples_4_2_1_and_4_2_2():
    x = 2 * GRID
    bound = under_product([[0, 2 * v - 1, v**2] for v in x], [[0, 3, 4]] * 2, [1, 0, 1, 0])
    assert bound == pytest.approx(6 * x[0] + 6 * x[1] - 15) and (bound <= x.prod(0) ** 2).all()
    objective = np.array([[15.0, -6, 0], [-6, 0, 0], [0, 0, 1]])
    factors = in_both([0, 1], [2, -1], [0, 0, 1], [4, 0, -1], [1, -2, 1], [4, -2])
    assert rlt_minimum(objective, factors, 2) == pytest.approx(-0.36)
    assert rlt_minimum(objective, factors, 4, degree=4) == pytest.approx(0, abs=1e-7)


def test_example_4_2_5_beats_the_sixth_level_of_rlt():
    x, factors = GRID, in_both([0, 1], [1, -1])
    u = [[0, 0.75 - v, (1 - v) ** 2] for v in x]
    first = (1 - x).prod(0) ** 2 - under_product(u, [[0, 0.75, 1]] * 2, [0, 1, 0, 1])
    assert first.min() >= -1e-12 and fitted(first)[0, 0] == 1 - 2 * (0.1875 + 0.75) + 15 / 16
    assert rlt_minimum(fitted(first), factors, 6) == pytest.approx(-1 / 48)

    # The last difference of (1 - x₁)³ (1 - x₂)³ has degree 6, until a bound stands in for a factor.
    parts = [[1, 1 - 3 * v, (1 - v) ** 3] for v in x]
    *steps, last = expansion([1, 0, 1, 0])
    above = total(steps, math.prod, parts) + last.value(math.prod, parts, [[1] * 3] * 2)
    u = [[0, 0.5 - 0.75 * v, (1 - v) ** 3] for v in x]
    second = above - under_product(u, [[0, 0.5, 1]] * 2, [0, 1, 0, 1])
    assert second.min() >= -1e-12
    assert rlt_minimum(fitted(second), factors, 6) == pytest.approx(-0.125)


def test_an_expansion_of_expressions_is_a_row_of_a_model():
    builder = jaxcut.ModelBuilder()
    x, y = builder.variable("x", 0, 2), builder.variable("y", 0, 3)
    builder.maximize(total(expansion([0, 1]), math.prod, [[0, x], [0, y]], [[0, 2], [0, 3]]))
    assert jaxcut.bound(builder.build(), effort=0).bound == pytest.approx(6)

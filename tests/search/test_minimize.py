"""`minimize` against grids, enumeration and known optima, called as SciPy's users call it."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from array_functions import IDIOMS, random_function, sampled
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxcut
from jaxcut._relax.arrays.array_bound import ArrayBound
from jaxcut._search.arrays import array_search

TIMES = np.linspace(0, 6, 40)
NOISE = 0.1 * np.random.default_rng(0).normal(size=40)
WAVE = 1.5 * np.sin(3.7 * TIMES) + NOISE
BOX = [(0, 4), (0, 12)]


def misfit(x, y):
    return jnp.mean((x[0] * jnp.sin(x[1] * TIMES) - y) ** 2)


def grid(bounds, count):
    axes = [np.linspace(*ends, count) for ends in bounds]
    return np.stack(np.meshgrid(*axes), -1).reshape(1, -1, len(bounds))


def assert_proven(result, optimum):
    size = 1.1e-4 * max(abs(optimum), 0.01)
    assert result.success and result.status == "optimal" and result.gap <= 1e-4
    assert result.bound <= optimum + 1e-9 and abs(result.fun - optimum) <= size


@pytest.fixture(autouse=True)
def on_numpy_unless_chosen(monkeypatch, unoptimised):
    monkeypatch.setenv("JAXCUT_BACKEND", "numpy")


def test_a_fit_that_a_local_search_gets_wrong():
    def best_amplitude(frequency):
        wave = np.sin(frequency * TIMES)
        return np.mean((np.clip(wave @ WAVE / (wave @ wave), 0, 4) * wave - WAVE) ** 2)

    optimum = min(map(best_amplitude, np.linspace(0.001, 12, 40_000)))
    local = scipy.optimize.minimize(lambda x: best_amplitude(x[0]), [9.0])
    result = jaxcut.minimize(misfit, BOX, WAVE, x0=[1, 9], verify=True)
    assert_proven(result, optimum)
    assert local.fun > 10 * result.fun == pytest.approx(10 * float(misfit(result.x, WAVE)), 1e-5)
    assert result.verification.outcome == "confirmed" and result.verification.tested > 0
    solved = jaxcut.solve(jaxcut.trace(lambda x: misfit(x, WAVE), *np.transpose(BOX)))
    assert solved.bounding == "arrays" and solved.objective == pytest.approx(result.fun, 1e-4)


@pytest.mark.parametrize("case", [*range(0, 16), "improvement", "huber", "safe root", "arctan2"])
def test_no_point_of_a_grid_beats_the_bound(case):
    inner = IDIOMS.get(case) or random_function(case)

    def f(x):
        return jnp.sum(jnp.cos(inner(x))) if case in IDIOMS else inner(x)

    result = jaxcut.minimize(f, [(-2, 2)] * 3, node_limit=3000)
    least = np.nanmin(sampled(f, grid([(-2, 2)] * 3, 31)))
    assert result.bound <= least + 1e-10 and result.nodes <= 3000
    assert not result.success or result.fun <= least + 1.1e-4 * max(abs(least), 0.01)
    assert result.fun == pytest.approx(sampled(f, result.x[None, None]).item(), 1e-6, 1e-9)


def test_the_checker_refutes_a_bound_that_is_too_high(monkeypatch):
    def too_high(*arguments, **options):
        found = bounded(*arguments, **options)
        return found._replace(bound=found.bound + 5)

    bounded = ArrayBound.bounded
    monkeypatch.setattr(ArrayBound, "bounded", too_high)
    monkeypatch.setattr(array_search.ArraySearch, "_polished", lambda *_: 0.0)
    report = jaxcut.minimize(misfit, BOX, WAVE, verify=True).verification
    assert report.outcome == "refuted" and "below its bound" in report.failures[0]


@pytest.mark.oldest_jax
def test_the_compiled_tree_agrees_and_new_data_compile_nothing(caplog):
    expected = [jaxcut.minimize(misfit, BOX, y).fun for y in (WAVE, NOISE)]
    with jaxcut.use_backend("jax"), caplog.at_level("INFO", "jaxcut.compiling"):
        for y, optimum in zip((WAVE, NOISE), expected, strict=True):
            assert_proven(jaxcut.minimize(misfit, BOX, y), optimum)
    assert [record.args[0] for record in caplog.records] == ["dived"]


def test_a_convex_function_is_closed_at_the_root():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 10)) * rng.choice([-1, 1], (300, 1)) + 0.2
    result = jaxcut.minimize(lambda w: jax.nn.softplus(X @ w).mean(), [(-5, 5)] * 10, verify=True)
    local = scipy.optimize.minimize(lambda w: np.logaddexp(0, X @ w).mean(), np.zeros(10))
    assert_proven(result, local.fun)
    assert result.nodes == 0 and result.verification.tested == 1


def test_an_exact_fit_has_the_bound_zero():
    result = jaxcut.minimize(misfit, BOX, 1.5 * np.sin(3.7 * TIMES))
    assert result.success and 0 <= result.bound <= result.fun < 1e-6


@pytest.mark.parametrize("options", [{}, {"verify": True}], ids=["scalars", "arrays"])
def test_constraints_in_every_form(options):
    """Problem 71 of Hock and Schittkowski, with two rows that are slack."""
    rows = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        NonlinearConstraint(lambda x: x @ x, 40, 40),
        LinearConstraint(scipy.sparse.csr_array(np.ones((1, 4))), ub=20),
        (lambda x: [x[0], x[1]], None, [6, 7]),
    ]
    result = jaxcut.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        Bounds(1, 5),
        (),
        rows,
        x0=[1, 5, 5, 1],
        **options,
    )
    assert_proven(result, 17.0140173)
    assert result.x.prod() >= 25 - 1e-4 and result.x @ result.x == pytest.approx(40, 1e-6)


def test_a_fit_under_an_equation_needs_few_nodes():
    line = LinearConstraint([[1, 1]], 5.4, 5.4)
    result = jaxcut.minimize(misfit, BOX, WAVE, line)
    a = np.linspace(0, 4, 100_001)[:, None]
    assert_proven(result, np.mean((a * np.sin((5.4 - a) * TIMES) - WAVE) ** 2, 1).min())
    assert result.nodes < 1500


def test_integers_against_enumeration():
    def f(x):
        return misfit(x[:2] / np.array([3, 10]), WAVE) + jnp.cos(x[2] * x[0])

    points = np.array([*itertools.product(range(13), range(1, 60), range(-2, 3))], float)
    result = jaxcut.minimize(f, [(0, 12), (0.5, 59.5), (-2, 2)], integrality=True)
    assert_proven(result, sampled(f, points[None]).min())
    assert (result.x == result.x.round()).all()
    empty = jaxcut.minimize(jnp.sum, [(0.2, 0.8)], integrality=[1], within=1)
    assert empty.status == "infeasible" and len(empty.boxes) == 0


Pair = collections.namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    ("bounds", "flat", "names"),
    [
        (np.array(BOX), lambda x: x, ("x[0]", "x[1]")),
        (Bounds([0, 0], [4, 12]), lambda x: x, ("x[0]", "x[1]")),
        (Bounds(np.zeros((1, 2)), [4, 12]), lambda x: x[0], ("x[0, 0]", "x[0, 1]")),
        ({"a": (0, 4), "b": [np.zeros(1), 12]}, lambda x: (x["a"], x["b"][0]), ("a", "b[0]")),
        ((Pair(0, 0), Pair(4, 12)), lambda x: x, ("a", "b")),
        (({"p": jnp.zeros(2)}, {"p": np.array([4, 12])}), lambda x: x["p"], ("p[0]", "p[1]")),
    ],
)
def test_bounds_in_every_form(bounds, flat, names):
    result = jaxcut.minimize(lambda x: misfit(flat(x), WAVE), bounds)
    np.testing.assert_allclose(flat(result.x), [1.5, 3.7], atol=0.05)
    assert result.success and result.names == names


def test_one_number_and_a_missing_bound():
    assert jaxcut.minimize(jnp.cos, (0, 6)).x == pytest.approx(np.pi, 1e-2)
    assert_proven(
        jaxcut.minimize(lambda x: (x[0] - 1) ** 2 + jnp.sin(x[1]), [(None, None), (0, 6)]), -1
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0, 0, 0], [1, 1, 1]), {}, "pair for each variable"),
        ([(0, 1), (3, 2)], {}, r"x\[1\] are crossed"),
        ([(0, 1), (0, np.nan)], {}, r"'x\[1\]' has the bounds"),
        ([(0, 1), (0, None)], {"within": 1}, r"finite bounds.*'x\[1\]'"),
        ({"a": 3}, {}, "pair for each variable"),
        ([], {}, "pair for each variable"),
        (BOX, {"x0": [1, 2, 3]}, "x0 of x must be numbers whose shapes fit"),
        (BOX, {"x0": [1, np.nan]}, r"x0 is not finite at x\[1\]"),
        ({"a": (0, 1)}, {"x0": {"b": 1}}, "x0 must have the structure"),
        (BOX, {"integrality": [0, 2]}, "True, False"),
        (BOX, {"constraints": jnp.sum}, "constraint 0 must be a LinearConstraint"),
        (BOX, {"constraints": LinearConstraint(np.eye(3))}, "3 columns for 2"),
        ([(0, 1)] * 500, {"within": 1}, "at most 128 variables"),
        (BOX, {"within": -1}, "within must be"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcut.minimize(lambda x: jax.tree.leaves(x)[0].sum(), arguments, **options)


@pytest.mark.parametrize("f", [lambda x: np.sin(x[0]), lambda x: x[0] if x[0] > 0 else 1.0])
def test_a_function_that_needs_values_is_told_where(f):
    line = f.__code__.co_firstlineno
    with pytest.raises(jaxcut.ModelError, match=rf"test_minimize.py:{line} .*jax.numpy"):
        jaxcut.minimize(f, BOX)


def test_what_has_no_minimum():
    for f in (lambda x: 1 / x[0], lambda x: jnp.log(x[0] + 1)):
        pole = jaxcut.minimize(f, [(-1, 1)])
        assert not pole.success and pole.bound == -np.inf and "pole" in pole.message
    rows = [(lambda x: x @ x, 0, 1), (jnp.sum, 1.5, None)]
    for empty in (
        jaxcut.minimize(jnp.sum, [(-2, 2)] * 2, (), rows, within=1),
        jaxcut.minimize(lambda x: jnp.sqrt(-1 - x @ x), [(-2, 2)] * 2, within=1),
    ):
        assert (empty.status, empty.x, empty.fun, len(empty.boxes)) == (
            "infeasible",
            None,
            np.inf,
            0,
        )


def rugged(x):
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def test_limits_and_callbacks_return_a_valid_bound(patience):
    seen, points, box = [], [], [(-5, 5)] * 10

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    for status, options in (
        ("interrupted", {"callback": watch}),
        ("interrupted", {"callback": lambda x: points.append(x) or len(points) == 2}),
        ("node_limit", {"node_limit": 50}),
        ("time_limit", {"time_limit": 0}),
    ):
        result = jaxcut.minimize(rugged, box, **options)
        assert result.status == status and not result.success
        assert -np.inf < result.bound <= -391.66166 <= result.fun < np.inf
    assert seen[0].bound <= seen[2].bound and seen[0].nodes < seen[2].nodes
    assert np.shape(points) == (2, 10)


def test_past_its_memory_the_tree_goes_depth_first(monkeypatch):
    def add(queue, *boxes):
        plain(queue, *boxes)
        sizes.append(len(queue))

    plain, peaks = array_search.BoxQueue.add, []
    monkeypatch.setattr(array_search.BoxQueue, "add", add)
    monkeypatch.setattr(array_search.array_costs, "batch_size", lambda *_: 32)
    for memory in (2**27, 0):
        sizes = []
        assert_proven(jaxcut.minimize(rugged, [(-5, 5)] * 6, memory=memory), 6 * -39.16616570)
        peaks.append(max(sizes))
    assert peaks[1] < min(peaks[0] / 2, 32 * 30)


def test_boxes_hold_every_point_near_the_minimum_and_little_else():
    """A product of two parameters is identified, and neither of them is."""

    def f(x):
        return jnp.mean((jnp.exp(-x[0] * x[1] * TIMES) - np.exp(-TIMES) - NOISE / 9) ** 2)

    bounds = [(-3, 2), (-1.5, 4)]
    result, x = jaxcut.minimize(f, bounds, within=1e-3), grid(bounds, 300)
    values, x = sampled(f, x).ravel(), x[0]
    is_held = np.zeros(len(x), bool)
    for box in result.boxes:
        is_held |= ((box[:, 0] <= x) & (x <= box[:, 1])).all(1)
    is_near = values <= result.fun + 1e-3
    assert is_near.sum() > 500 and is_held[is_near].all() and is_held.sum() < 2 * is_near.sum()
    np.testing.assert_allclose(result.ranges, bounds)
    narrow = jaxcut.minimize(misfit, BOX, WAVE, within=1e-3)
    assert (np.ptp(narrow.ranges, axis=1) < 0.11).all()


def flax_network():
    import flax.linen as nn

    def pooled(image):
        return nn.max_pool(image, (2, 2), (2, 2)).ravel()

    layers = nn.Dense(16), lambda y: y.reshape(4, 4, 1), nn.Conv(2, (3, 3)), nn.gelu, pooled
    network = nn.Sequential([*layers, nn.LayerNorm(epsilon=0.1), nn.Dense(3), nn.softmax])
    weights = network.init(jax.random.key(0), jnp.ones(2))
    return lambda x: network.apply(weights, x)[0]


def equinox_network():
    from equinox import nn

    first, second = jax.random.split(jax.random.key(0))
    layers = nn.MLP(2, 16, 8, 2, key=first), nn.Conv2d(1, 2, 3, padding=1, key=second)
    pool, norm = nn.AvgPool2d(2, 2), nn.LayerNorm(8)
    return lambda x: norm(pool(layers[1](layers[0](x).reshape(1, 4, 4))).ravel())[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("network", [flax_network, equinox_network])
def test_networks_work_as_they_are(network):
    f = network()
    result = jaxcut.minimize(f, [(-1, 1)] * 2)
    least = jax.jit(jax.vmap(f))(grid([(-1, 1)] * 2, 101)[0]).min()
    assert (
        result.success and result.bound <= least + 1e-5 and least - 0.01 < result.fun < least + 2e-4
    )

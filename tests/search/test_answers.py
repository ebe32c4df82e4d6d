"""Integers at poles, variable exponents, and the meaning of feasible."""

import math

import enumerated
import numpy as np
import pytest
from hard import FREE, INF, model_of
from modes import IS_LONG, TIMES

import jaxcut
from jaxcut._lp import highs

pytestmark = pytest.mark.usefixtures("unoptimised")

BINARY, PRICE, OFF = (0, 1), (1, 2), 0.1 + 0.2


def whole_x(objective, *box, **options):
    return model_of(objective, *box, integer="x", **options)


def whole_y(objective, *box, **options):
    return model_of(objective, *box, integer="y", **options)


# The cuts alone reach these optima.
POLES = {
    "1/b": (whole_x(lambda b: -1 / b, BINARY), -1),
    "p/b": (whole_x(lambda b, p: -p / b, BINARY, PRICE), -2),
    "p log b": (whole_x(lambda b, p: p * np.log(b) + p, BINARY, PRICE), 1),
    "log n": (whole_x(np.log, (0, 3)), 0),
    "a pole inside": (whole_x(lambda n: 1 / n, (-3, 3)), -1),
    "an even pole inside": (whole_x(lambda n: -(n**-2), FREE), -1),
    "a difference": (model_of(lambda n, m: 1 / (n - m), (0, 3), (0, 3), integer="xy"), -1),
    "half steps": (whole_x(lambda n: np.log(0.5 * n - 1), (0, 9)), math.log(0.5)),
    "a pole between steps": (whole_x(lambda n: 1 / (n - 0.25), (-3, 3)), -4),
    "a factor": (whole_x(lambda n, p: np.log(n * p), (0, 3), PRICE), 0),
    "both edges": (whole_x(lambda n: np.arctanh(n / 2), (-2, 2)), math.atanh(-0.5)),
    "a pole that a later term hides": (whole_x(lambda n: np.exp(-1 / n), (0, 3)), 1 / math.e),
    "a defined integer": (
        whole_x(lambda n, t: np.log(t), (0, 3), FREE, rows=lambda n, t: [t == 2 * n]),
        math.log(2),
    ),
}
# These take a search.
INEXACT_POLES = {
    "a root": (whole_x(lambda n: 1 / (np.sqrt(n) - 2), (0, 6)), 1 / (3**0.5 - 2)),
    "thirds": (whole_x(lambda n, p: p / (n / 3 - 1), (0, 6), PRICE), -6),
    "a fixed weight": (whole_x(lambda n, u: 1 / (n * u - 3), (0, 5), (1.5, 1.5)), -1 / 1.5),
    "a ratio": (
        model_of(lambda n, m: np.log(n / m - 1), *[(1, 4)] * 2, integer="xy"),
        -math.log(3),
    ),
}
EXPONENTS = {
    "a whole exponent": (whole_y(lambda x, n: x**n, (-2, 2), (2, 3)), -8),
    "a fixed exponent": (model_of(lambda x, q: x**q, (-3, -1), (2, 2)), 1),
    "a fixed sum": (model_of(lambda x, q: x ** (q + 1), (-3, -1), (2, 2)), -27),
    "a negative exponent": (whole_y(lambda x, n: x**n, (-2, -0.5), (-3, 2)), -8),
    "zero to the zero": (model_of(lambda n, k: 5 * n - n**k, (0, 1), (-1, 1), integer="xy"), -1),
    "a whole base of zero": (whole_x(lambda n, y: n**y, (0, 3), (0.01, 2)), 0),
    "a fixed base of zero": (model_of(lambda x, y: x**y + y, (0, 0), PRICE), 1),
    "no whole exponent": (model_of(lambda x, y: x**y + x, (-2, 2), (1.2, 1.8)), 0),
    "a base that a row keeps positive": (
        model_of(lambda x, y, t: t**y, (-1, 1), PRICE, FREE, rows=lambda x, y, t: [t == x * x + 2]),
        2,
    ),
    "a power of a power": (model_of(lambda x, y: -((x**y) ** y), (0, 2), PRICE), -16),
}
ROUNDED = {
    "fixed terms": (
        model_of(
            lambda z, u, v: z**2, PRICE, (0.1, 0.1), (0.2, 0.2), rows=lambda z, u, v: [u + v == 0.3]
        ),
        1,
    ),
    "a row against a bound": (
        model_of(lambda x, p: x * p, (0, 0.3), PRICE, rows=lambda x, p: [x >= OFF]),
        0.3,
    ),
    "a cover": (
        model_of(
            lambda n, m: n + m, (0, 9), (0, 9), rows=lambda n, m: [0.7 * n * m >= 4.2], integer="xy"
        ),
        5,
    ),
    "a step of the objective": (
        model_of(
            lambda n, m: n + m, (0, 9), (0, 9), rows=lambda n, m: [n + m >= 5 + 1e-13], integer="xy"
        ),
        5,
    ),
    "crossed bounds": (model_of(lambda x: x * x, (OFF, 0.3)), 0.09),
    "an integer's bound": (whole_x(lambda n: -n * n, (0, 0.3 / 0.1)), -9),
    "a domain": (model_of(lambda x: np.sqrt(0.3 - x) + x, (OFF, 1)), 0.3),
    "a side that should be zero": (
        model_of(lambda x: x + 1, (0, 1), rows=lambda x: [x <= 0.3 - OFF]),
        1,
    ),
    "rows that only an LP refutes": (
        model_of(
            lambda x, y, z: x * y,
            *[(0, 9)] * 3,
            rows=lambda x, y, z: [x + y == 2, y + z == 2, x + z == 2, x + y + z == 3 + 1e-9],
        ),
        1,
    ),
    "most of the tolerance": (
        model_of(lambda x, y: x * y, (1, 1), PRICE, rows=lambda x, y: [x + y <= 2 - 1.5e-6]),
        1,
    ),
    "large terms": (
        model_of(
            lambda x, y, z: x,
            (100.1, 101),
            (200.2, 201),
            (0, 300.3 - 1e-13),
            rows=lambda x, y, z: [1e9 * (x + y - z) == 0],
        ),
        100.1,
    ),
}
SCALED = {
    f"a row times {scale:g}": (
        model_of(lambda x, y: x + y, (0, 10), (0, 10), rows=lambda x, y, s=scale: [s * x * y >= s]),
        2,
    )
    for scale in (1e-12, 1e-8, 1e9)
} | {
    "a tiny side": (
        model_of(lambda x, y: x + y, *[(0, 20)] * 2, rows=lambda x, y: [np.exp(-x - y) <= 1e-8]),
        math.log(1e8),
    ),
    "a tiny weight": (
        model_of(lambda x, y: x, (0, 30), PRICE, rows=lambda x, y: [np.exp(-x) <= 1e-7 * y]),
        math.log(5e6),
    ),
    "a large equation": (
        model_of(
            lambda x, y, z: x + y - np.log(z),
            *[(1, 90)] * 3,
            rows=lambda x, y, z: [1e9 * (x * y * y - z) == 0],
        ),
        3 - math.log(4),
    ),
}
CASES = POLES | INEXACT_POLES | EXPONENTS | ROUNDED | SCALED


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_found_and_no_bound_passes_it(name):
    model, optimum = CASES[name]
    is_bounded = np.isfinite([model.lower, model.upper]).all()
    for bounding in ("auto", "highs", "device")[: 2 + is_bounded]:
        result = jaxcut.solve(model, bounding=bounding, node_limit=5000)
        assert result.status == "optimal" and result.bound <= optimum + 1e-12, bounding
        assert result.objective == pytest.approx(optimum, rel=2e-4, abs=2e-6), bounding
    plain, narrowed = (jaxcut.bound(model, effort=effort) for effort in (0, 1))
    assert max(plain.bound, narrowed.bound) <= optimum + 1e-12 and narrowed.bound > -INF
    assert name not in POLES or plain.bound == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("name", ["a pole inside", "a whole exponent", "fixed terms", "a domain"])
def test_the_checker_agrees(name):
    assert jaxcut.bound(CASES[name][0], verify=True).verification.outcome != "refuted"


@pytest.mark.parametrize("name", ROUNDED)
def test_no_other_call_takes_rounded_data_for_infeasible(name, tmp_path):
    (model, optimum), seen = ROUNDED[name], []
    assert not jaxcut.Separator(model).propagate().empty
    assert jaxcut.export(model, tmp_path / "m.lp", effort=0) <= optimum + 1e-12
    strong = jaxcut.strengthen(model, effort=0)
    result = jaxcut.solve(strong, on_progress=seen.append)
    assert result.objective == pytest.approx(optimum, rel=2e-4)
    assert all(each.bound < INF for each in seen)


@pytest.mark.parametrize(
    "model",
    [
        model_of(lambda x: x, (0, 1), rows=lambda x: [x >= 1 + 3e-6]),
        model_of(lambda x, y: x, *[(0, 0.9)] * 2, rows=lambda x, y: [1e-8 * x * y >= 1e-8]),
        model_of(lambda x: x, (0, 15), rows=lambda x: [np.exp(-x) <= 1e-8]),
        model_of(lambda x: x + np.sqrt(1e-9 * (x - 5)), (0, 4)),
        model_of(lambda x: x, (1 + 3e-6, 1)),
        model_of(lambda x: 1 / x, (0, 0)),
        whole_x(lambda n: n, (0.5, 0.5)),
        whole_x(lambda n: np.log(n), (-2, 0)),
    ],
)
def test_beyond_the_tolerance_is_infeasible(model):
    assert jaxcut.solve(model).status == jaxcut.bound(model).status == "infeasible"


@pytest.mark.parametrize(
    ("box", "integer"),
    [([(-2, 2), (2, 3)], ""), ([(-2, 2), (0, INF)], "y"), ([(0, 2), (-1, 1)], "x")],
)
def test_an_exponent_that_cannot_be_handled_is_named(box, integer, tmp_path):
    jaxcut.write(model_of(lambda x, y: x**y, *box, integer=integer), tmp_path / "m.nl")
    model = jaxcut.read(tmp_path / "m.nl")
    calls = jaxcut.solve, jaxcut.bound, jaxcut.Separator, jaxcut.strengthen
    for call in (*calls, lambda model: jaxcut.node_bound(model, 1, 2)):
        with pytest.raises(jaxcut.ModelError, match="power of 'x' to the variable exponent 'y'"):
            call(model)


@pytest.mark.parametrize("name", ["a whole exponent", "a whole base of zero"])
def test_a_variable_exponent_survives_a_file(name, tmp_path):
    model, optimum = EXPONENTS[name]
    jaxcut.write(jaxcut.strengthen(model, effort=0), tmp_path / "m.nl")
    assert jaxcut.solve(jaxcut.read(tmp_path / "m.nl")).objective == pytest.approx(optimum)


def test_a_traced_exponent_keeps_the_negative_bases():
    model = jaxcut.trace(lambda v: v[0] ** v[1], [-2, 2], [2, 3], integer=[False, True])
    assert jaxcut.solve(model).objective == pytest.approx(-8)


@pytest.mark.parametrize("seed", range(300 * TIMES if IS_LONG else 30))
def test_random_models_against_enumeration(seed):
    assert enumerated.checked(seed) in ("optimal", "infeasible", "unbounded", "node_limit")


def test_an_lp_on_which_highs_loops_does_not_hold_up_the_search(monkeypatch):
    monkeypatch.setattr(highs, "STALL_SECONDS", 0.2)
    result = jaxcut.solve(enumerated.drawn(451).model(), bounding="highs", node_limit=1)
    assert result.status in ("unbounded", "node_limit")


def test_a_negative_exponent_keeps_the_digits_of_a_tiny_base():
    separator = jaxcut.Separator(whole_y(lambda x, n: x**n, (-1, 1), (-2, 1)))
    lp, y = separator.relaxation(), separator.extend([3e-15, -1])
    assert lp.cost @ y + lp.offset == pytest.approx(1 / 3e-15, rel=1e-14)


@pytest.mark.parametrize(("objective", "optimum"), [(lambda x: x, 1), (lambda x: 0 * x + 3, 3)])
def test_a_model_without_any_operation(objective, optimum):
    model = model_of(objective, PRICE)
    assert jaxcut.solve(model).objective == pytest.approx(optimum)
    assert jaxcut.node_bound(model, model.lower, model.upper).bound == pytest.approx(optimum)

"""Starts and cutoffs."""

import dataclasses
import json
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from regions import model_of

import jaxcut
from jaxcut._cli import main

WELL = 3.21, -7.65


def needle(x, y, exp=np.exp):
    """No search for points finds its well by chance."""
    return (x**2 + y**2) / 1e4 - exp(-50 * (x - WELL[0]) ** 2 - 50 * (y - WELL[1]) ** 2)


MODEL = model_of(needle, (-100, 100), (-100, 100))
NEAR = [3.2, -7.6]


def first_point(model, **options):
    return jaxcut.solve(model, node_limit=1, **options).objective


def test_a_start_leads_to_its_optimum():
    assert first_point(MODEL) > -0.1
    own = dataclasses.replace(MODEL, start=np.array(NEAR))
    for found in (
        first_point(MODEL, start=NEAR),
        first_point(MODEL, start=dict(zip(MODEL.names, NEAR, strict=True))),
        first_point(own),
        jaxcut.bound(own, effort=0.01).objective,
        jaxcut.bound(MODEL, effort=0.01, start=NEAR).objective,
    ):
        assert found == pytest.approx(-0.9931, abs=1e-4)
    assert first_point(own, start={}) > -0.1


def test_pyomos_values_are_a_start_also_through_a_file(tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(-100, 100), initialize=x) for x in (*NEAR, None))
    m.goal = pyo.Objective(expr=needle(m.x, m.y, pyo.exp) + m.z**2)
    m.write(str(tmp_path / "m.nl"))
    for model in (jaxcut.from_pyomo(m), jaxcut.read(tmp_path / "m.nl")):
        np.testing.assert_array_equal(model.start, [*NEAR, math.nan])
        assert first_point(model) < -0.99
    assert jaxcut.examples.load("camel").start is None


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ([1], r"shape \(1,\), and the model 2"),
        ([0, math.inf], "infinite for"),
        ({"w": 1}, "'w', which is no variable"),
        (["a", "b"], "start must hold numbers"),
    ],
)
@pytest.mark.parametrize("call", [jaxcut.solve, jaxcut.bound])
def test_a_bad_start_is_named(call, start, cause):
    with pytest.raises(ValueError, match=cause):
        call(MODEL, start=start)


def camel(x):
    return (
        4 * x[0] ** 2 - 2.1 * x[0] ** 4 + x[0] ** 6 / 3 + x[0] * x[1] + 4 * (x[1] ** 4 - x[1] ** 2)
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bounding", ["device", "highs", "arrays"])
def test_a_cutoff_is_reached_or_is_the_bound(bounding, sign):
    sense = "min" if sign > 0 else "max"
    model = jaxcut.trace(lambda x: sign * camel(x), [-3, -2], [3, 2], sense=sense)
    poor, beyond = (jaxcut.solve(model, bounding=bounding, cutoff=sign * x) for x in (0, -9))
    assert poor.status == "optimal" and poor.objective == pytest.approx(-1.0316 * sign, abs=2e-4)
    assert beyond.status == "cutoff" and -9 <= sign * beyond.bound < -1.04
    with pytest.raises(ValueError, match="cutoff must be a finite number"):
        jaxcut.solve(model, cutoff=math.nan)


def test_the_command_takes_a_cutoff_and_asks_for_a_proof(capsys):
    assert main(["solve", "--example", "camel", "--cutoff=-9", "--proven", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["status"] == "cutoff" and -9 <= result["proven_bound"] == result["bound"] < -1.04

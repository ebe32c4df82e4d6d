"""Pyomo's models, in this process and through the AMPL protocol."""

import math
import os
import sys
from pathlib import Path

import numpy as np
import pyomo.dae
import pyomo.environ as pyo
import pytest
from reference import evaluate_subexprs

import jaxcut
import jaxcut.pyomo
from jaxcut._cli import main

pytestmark = pytest.mark.usefixtures("unoptimised")


def function(x):
    return x[0] ** 2 * x[1] ** 3 + 2 * x[1] ** 2 * x[2] ** 2 - 22 * x[0] - 45 * x[1] - 19 * x[2]


def plain():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(1, 2))
    model.goal = pyo.Objective(expr=function(model.x))
    model.total = pyo.Constraint(expr=sum(model.x.values()) <= 5)
    return model


def rich():
    model = pyo.ConcreteModel()
    model.price = pyo.Param(["a", "b c"], initialize={"a": 2, "b c": 3}, mutable=True)
    model.flow = pyo.Var(["a", "b c"], bounds=lambda m, k: (0.5, m.price[k]))
    model.unused, model.fixed = pyo.Var(), pyo.Var(initialize=1.5)
    model.fixed.fix()

    @model.Block([1, 2])
    def unit(block, k):
        block.on = pyo.Var(domain=pyo.Binary if k == 1 else pyo.NonNegativeIntegers)
        block.use = pyo.Expression(expr=pyo.exp(-model.flow["a"] * k) / model.flow["b c"])
        block.limit = pyo.Constraint(expr=(-1, block.use + block.on**model.fixed, model.price["a"]))

    model.off = pyo.Constraint(expr=model.unused == 1)
    model.off.deactivate()
    body = sum(model.price[k] * pyo.sqrt(x) - abs(x - 1) for k, x in model.flow.items())
    body += pyo.log(model.fixed) * model.unit[2].use - 2 ** model.flow["a"] + pyo.floor(model.fixed)
    model.goal = pyo.Objective(expr=body, sense=pyo.maximize)
    return model


def test_every_component_has_pyomos_own_value():
    model = rich()
    for price in (2, 5):
        model.price["a"] = price
        own = jaxcut.from_pyomo(model)
        assert own.names == ("flow[a]", "flow[b c]", "unit[1].on", "unit[2].on")
        assert (own.sense, own.row_names) == ("max", ("unit[1].limit", "unit[2].limit"))
        assert own.upper.tolist() == [price, 3, 1, math.inf] and own.row_upper[0] == price
        assert own.integer.tolist() == [False, False, True, True]
        for name, value in zip(own.names, x := [0.7, 2.2, 1, 3], strict=True):
            model.find_component(name).value = value
        expected = [pyo.value(model.goal), *(model.unit[k].limit() for k in (1, 2))]
        found = np.take(evaluate_subexprs(own, x), [own.objective, *own.rows])
        assert found == pytest.approx(expected)


def test_a_deep_expression():
    model, body = plain(), 0
    for _ in range(3000):
        body = pyo.sin(body + model.x[0])
    model.deep = pyo.Constraint(expr=body <= 1)
    assert len(jaxcut.from_pyomo(model).graph.subexprs) > 5000


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda m: pyo.Constraint(expr=pyo.floor(m.x[0]) <= 1), "extra: .*floor"),
        (lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x[0] >= 1, 1, 2) <= 1), "extra: .*Inequality"),
        (lambda m: pyo.Constraint(expr=m.p * m.x[0] <= 1), "extra: p has no real value"),
        (lambda m: pyo.Objective(expr=m.x[0]), "both goal and extra"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "extra is a SOSConstraint"),
    ],
)
def test_what_is_refused_is_named(make, cause):
    model = plain()
    model.p = pyo.Param(mutable=True)
    model.extra = make(model)
    with pytest.raises(jaxcut.ModelError, match=cause):
        jaxcut.from_pyomo(model)


@pytest.mark.parametrize(
    ("domain", "value", "cause"),
    [(pyo.Reals, 7, r"fixed at 7, outside \[0, 2\]"), (pyo.Binary, 0.5, "outside its domain")],
)
def test_a_fixed_variable_still_has_bounds_and_a_domain(domain, value, cause):
    model = plain()
    model.y = pyo.Var(bounds=(0, 2), domain=domain)
    model.row = pyo.Constraint(expr=model.y * model.x[0] <= 99)
    model.y.fix(value, skip_validation=True)
    with pytest.raises(jaxcut.ModelError, match=f"y is .*{cause}"):
        jaxcut.from_pyomo(model)
    model.y.fix(0.3 - (0.1 + 0.2), skip_validation=True)
    assert "y" not in jaxcut.from_pyomo(model).names


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
def test_a_discretised_model(scheme):
    model = pyo.ConcreteModel()
    model.t = pyomo.dae.ContinuousSet(bounds=(0, 1))
    model.x, model.rate = pyo.Var(model.t, bounds=(0, 2)), pyo.Var(bounds=(0, 1))
    model.slope = pyomo.dae.DerivativeVar(model.x)
    model.law = pyo.Constraint(model.t, rule=lambda m, t: m.slope[t] == -m.rate * m.x[t])
    model.area = pyomo.dae.Integral(model.t, wrt=model.t, rule=lambda m, t: m.x[t])
    model.goal = pyo.Objective(expr=model.area)
    model.x[0].fix(1)
    with pytest.raises(jaxcut.ModelError, match="discretise the model first"):
        jaxcut.from_pyomo(model)
    options = {"ncp": 1} if "collocation" in scheme else {}
    pyo.TransformationFactory(scheme).apply_to(model, nfe=2, **options)
    pyo.assert_optimal_termination(pyo.SolverFactory("jaxcut").solve(model))
    # Two implicit Euler steps of one half, under the trapezoidal rule.
    assert pyo.value(model.goal) == pytest.approx((1 + 2 * 2 / 3 + 4 / 9) / 4, rel=2e-4)


def test_the_usual_keywords(tmp_path):
    solver = pyo.SolverFactory("jaxcut", solver_io="python")
    solver.set_options("gap=0 node_limit=500")
    usual = {"keepfiles": True, "symbolic_solver_labels": True, "warmstart": True, "suffixes": []}
    log = tmp_path / "log"
    results = solver.solve(plain(), options_string="node_limit=1", logfile=str(log), **usual)
    assert "after 1 nodes" in results.solver.message and "node_limit" in log.read_text()
    with pytest.raises(TypeError, match="keepfile'"):
        solver.solve(plain(), keepfile=True)


def test_three_front_ends_give_one_bound(tmp_path):
    plain().write(str(tmp_path / "m.nl"))
    traced = jaxcut.trace(function, np.ones(3), 2, [lambda x: x.sum() - 5])
    models = jaxcut.from_pyomo(plain()), jaxcut.read(tmp_path / "m.nl"), traced
    first, *others = (jaxcut.bound(model, effort=0).bound for model in models)
    assert others == pytest.approx([first] * 2, rel=1e-9)


def test_cuts_go_into_a_block_that_is_replaced():
    model = plain()
    before = jaxcut.bound(jaxcut.from_pyomo(model), ["factorable"]).bound
    rows = len(jaxcut.pyomo.add_cuts(model, effort=0).rows)
    after = jaxcut.bound(jaxcut.from_pyomo(model), ["factorable"]).bound
    assert before + 0.5 < after <= least()
    assert len(jaxcut.pyomo.add_cuts(model, effort=0).rows) == rows
    del model.jaxcut
    assert jaxcut.from_pyomo(model).names == ("x[0]", "x[1]", "x[2]")


def least():
    x = np.meshgrid(*[np.linspace(1, 2, 201)] * 3, sparse=True)
    return np.where(sum(x) <= 5, function(x), np.inf).min()


def test_the_solver_in_this_process():
    model, solver = plain(), pyo.SolverFactory("jaxcut")
    results = solver.solve(model, load_solutions=False)
    assert model.x[0].value is None
    model.solutions.load_from(results)
    assert pyo.value(model.goal) == pytest.approx(least(), rel=2e-4)
    pyo.assert_optimal_termination(results := solver.solve(model := plain()))
    assert results.problem.lower_bound <= results.problem.upper_bound
    assert pyo.value(model.goal) == pytest.approx(results.problem.upper_bound)
    model.x[0].setlb(2), model.x[1].setlb(2), model.x[2].setlb(1.5)
    assert solver.solve(model).solver.termination_condition == "infeasible"


def test_pyomos_asl_interface_calls_the_command(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    model, solver = plain(), pyo.SolverFactory("asl:jaxcut")
    assert solver.available()
    pyo.assert_optimal_termination(solver.solve(model, options={"gap": 1e-5, "time_limit": 900}))
    assert pyo.value(model.goal) == pytest.approx(least(), rel=1e-4)


def test_the_protocols_options_and_codes(tmp_path, monkeypatch, capsys):
    plain().write(str(tmp_path / "a stub.nl"))
    stub = str(tmp_path / "a stub")
    monkeypatch.setenv("jaxcut_options", "gap 0 node_limit=9 branching='widest'")
    assert main([stub, "-AMPL", "node_limit=1"]) == 0
    text = (tmp_path / "a stub.sol").read_text()
    assert ", 1 nodes\n\nOptions\n3\n1\n1\n0\n1\n0\n3\n3\n" in text
    assert text.endswith("\nobjno 0 401\n")
    with pytest.raises(SystemExit, match="2"):
        main([stub, "-AMPL", "speed=9"])
    assert "speed" in capsys.readouterr().err
    assert main([stub + "s", "-AMPL"]) == 2 and "a stubs.nl" in capsys.readouterr().err


def test_a_limit_without_a_point_says_so(tmp_path):
    model = pyo.ConcreteModel()
    model.n = pyo.Var(range(2), bounds=(2, 10**4), domain=pyo.Integers)
    model.prime = pyo.Constraint(expr=model.n[0] * model.n[1] == 1_000_003)
    model.goal = pyo.Objective(expr=model.n[0])
    model.write(str(tmp_path / "m.nl"))
    assert main([str(tmp_path / "m"), "-AMPL", "node_limit=1"]) == 0
    assert (tmp_path / "m.sol").read_text().endswith("\n2\n0\nobjno 0 474\n")


def test_the_protocols_flags(tmp_path, capsys):
    model = plain()
    model.other = pyo.Objective(expr=model.x[0] * model.x[1] * model.x[2], sense=pyo.maximize)
    model.write(file := str(tmp_path / "m.nl"))
    assert main([file, "objno=2", "wantsol=2"]) == 0 and not (tmp_path / "m.sol").exists()
    assert "objective 4.629" in (shown := capsys.readouterr().out) and "x0 = 1.6" in shown
    for objno in range(3):
        assert main(["-s", "-e", file[:-3], f"objno={objno} gap=0.1"]) == 0
        assert (tmp_path / "m.sol").read_text().endswith(f"\nobjno {objno - 1} 0\n")
    assert main([file, "-AMPL", "objno=3"]) == 2 and "objno is 3" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="0"):
        main(["-="])
    assert "\nnode_limit " in capsys.readouterr().out


def test_casadi_calls_the_command(tmp_path, monkeypatch):
    casadi = pytest.importorskip("casadi")
    monkeypatch.chdir(tmp_path)
    x = casadi.SX.sym("x", 2)
    total = casadi.sum1(x)  # It is shared, and so becomes a defined variable.
    problem = {"x": x, "f": -x[0] * x[1] * x[1], "g": casadi.repmat(total, 20)}
    solver = casadi.nlpsol("own", "ampl", problem, {"solver": f"{sys.executable} -m jaxcut"})
    found = solver(lbx=0, ubx=4, lbg=-math.inf, ubg=3)["x"].elements()
    assert found == pytest.approx([1, 2], abs=0.02)

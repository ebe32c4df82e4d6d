"""SCIP with the separator attached, against SCIP alone."""

import dataclasses
import itertools
import math
import signal
import subprocess
import sys

import numpy as np
import pytest
from modes import seed_range
from zoo import polynomial

import jaxcut

pyscipopt = pytest.importorskip("pyscipopt")
attach = pytest.importorskip("jaxcut.scip").attach
translated = pytest.importorskip("jaxcut.scip._scip_reader").translated
ScipTree = pytest.importorskip("jaxcut.scip._scip_tree").ScipTree
scip_search = pytest.importorskip("jaxcut.scip._scip_search")
pytestmark = pytest.mark.usefixtures("unoptimised")

# One turn, at once, which no clock ends.
EAGER = {"wait": 0, "effort": 1e6}


def problem(file=None):
    scip = pyscipopt.Model()
    scip.hideOutput()
    if file:
        scip.readProblem(str(file))
    scip.setParam("limits/gap", 1e-5)
    return scip


def constrained(sense):
    scip, rng = problem(), np.random.default_rng(1)
    x = [scip.addVar(f"x {i}", "CI"[i == 0], 1, 2) for i in range(6)]
    terms = [x[i] ** 2 * x[(i + k) % 6] ** 3 for i in range(6) for k in (1, 2)]
    goal, sign = scip.addVar("goal", lb=None), 1 if sense == "minimize" else -1
    scip.addCons(sign * goal >= sum(terms) - np.dot(rng.uniform(50, 90, 6), x))
    scip.addCons(x[0] * x[1] + x[2] * x[3] <= 4.5)
    scip.addConsSOS1([scip.addVar("p", ub=1), scip.addVar("q", ub=1)])
    scip.setObjective(goal, sense)
    return scip


def solved(scip):
    scip.optimize()
    assert scip.getStatus() in ("optimal", "gaplimit")
    return scip


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_a_turn_keeps_the_optimum_and_is_reported(sense):
    alone, scip = solved(constrained(sense)), constrained(sense)
    plugin, best = attach(scip, **EAGER), alone.getObjVal()
    assert solved(scip).getObjVal() == pytest.approx(best, rel=3e-5)
    assert scip.getNTotalNodes() == 1 < alone.getNTotalNodes()
    (turn,), sign = plugin.turns, 1 if sense == "minimize" else -1
    assert sign * turn.bound[0] < sign * turn.bound[1] <= sign * best + 1e-6 * abs(best)
    assert (plugin.calls, plugin.cuts, plugin.local, plugin.seconds) == (1, 1, 1, turn.seconds)
    assert f"bound from {turn.bound[0]:.7g} to {turn.bound[1]:.7g}" in str(plugin)


def test_scip_goes_first_and_nothing_is_imported_for_it():
    script = f"""
import sys, pyscipopt, jaxcut.scip
scip = pyscipopt.Model()
scip.hideOutput()
scip.readProblem({str(jaxcut.examples.path("tank"))!r})
plugin = jaxcut.scip.attach(scip, wait=1e3)
scip.optimize()
print(scip.getStatus(), plugin, {{"jax", "scipy", "highspy"}} & sys.modules.keys())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "optimal jaxcut took no turn: SCIP needed no help set()\n"


def drawn(seed):
    """An objective that SCIP scales and shifts, and a constraint that jaxcut does not see."""
    scip, rng = problem(), np.random.default_rng(seed)
    n = [scip.addVar(f"n{i}", "I", -2, 3) for i in range(5)]
    costs, weights = 2.5 * rng.integers(-4, 5, 5), rng.integers(-3, 4, (2, 5, 5)).astype(float)

    def bodies(x):
        pairs = [*itertools.combinations_with_replacement(range(5), 2)]
        return [sum(own[i, j] * x[i] * x[j] for i, j in pairs) for own in weights]

    for body in bodies(n):
        scip.addCons(body <= -1.5)
    if is_special := seed % 3 == 0:
        scip.addConsSOS1(n[:2])
    scip.setObjective(np.dot(costs, n) + 7.25, sense := ("minimize", "maximize")[seed % 2])
    x = np.array([*itertools.product(range(-2, 4), repeat=5)]).T
    is_met = (np.array(bodies(x)) <= -1.5).all(0) & ((x[0] * x[1] == 0) | (not is_special))
    values = (costs @ x + 7.25)[is_met].tolist()
    return scip, (min if sense == "minimize" else max)(values, default=None)


@pytest.mark.parametrize("seed", seed_range(12))
def test_against_enumeration(seed):
    scip, best = drawn(seed)
    scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    plugin, sign = attach(scip, **EAGER), -1 if seed % 2 else 1
    scip.optimize()
    assert scip.getStatus() in (("infeasible",) if best is None else ("optimal", "gaplimit"))
    if best is not None:
        assert scip.getObjVal() == pytest.approx(best)
        assert all(sign * (turn.bound[1] - best) <= 1e-6 for turn in plugin.turns)


class _Raiser(pyscipopt.Sepa):
    """Hands over a bound once there are many open nodes."""

    def __init__(self, bound):
        self.bound, self.seen = bound, None

    def sepaexeclp(self):
        if self.seen is None and self.model.getNNodesLeft() > 8:
            tree = self.tree = ScipTree(self.model)
            tree.take_bound(self.bound(tree.bracket()[0]))
            self.seen = tree.raise_nodes(), self.model.getDualbound()
        results = pyscipopt.SCIP_RESULT
        return {
            "result": results.CUTOFF if self.seen and self.tree.is_closed else results.DIDNOTRUN
        }


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("share", [0.5, 1])
def test_a_bound_reaches_the_nodes_of_a_grown_tree(sign, share):
    def shifted():
        scip = constrained("minimize" if sign > 0 else "maximize")
        scip.setObjective(scip.getObjective() * 3 + 100, scip.getObjectiveSense())
        return scip

    best, scip, given = solved(shifted()).getObjVal(), shifted(), []
    raiser = _Raiser(lambda now: given.append(now + share * (best - now)) or given[0])
    scip.includeSepa(raiser, "raiser", "", freq=1)
    scip.setIntParam("separating/raiser/expbackoff", 1)
    assert solved(scip).getObjVal() == pytest.approx(best, rel=3e-5)
    count, bound = raiser.seen
    assert count > 8 if share == 1 else count > 1 and bound == pytest.approx(given[0], rel=1e-12)


def test_a_bound_reaches_scip_while_it_probes():
    class Prober(pyscipopt.Sepa):
        seen = None

        def sepaexeclp(self):
            if self.seen is None:
                tree = ScipTree(self.model)
                tree.take_bound(best - 1)
                self.model.startProbing()
                self.seen = tree.raise_nodes(), self.model.getDualbound()
                self.model.endProbing()
            return {"result": pyscipopt.SCIP_RESULT.DIDNOTRUN}

    best, scip = solved(constrained("minimize")).getObjVal(), constrained("minimize")
    scip.includeSepa(prober := Prober(), "prober", "")
    assert solved(scip).getObjVal() == pytest.approx(best, rel=3e-5)
    assert prober.seen == (1, pytest.approx(best - 1))


def test_only_one_turn_delays_the_presolve(monkeypatch):
    class Ringer(pyscipopt.Presol):
        """It calls the plugin, as SCIP's probing does."""

        def presolexec(self, *_):
            for _ in range(3):
                plugin.sepaexeclp()
            return {"result": pyscipopt.SCIP_RESULT.DIDNOTRUN}

    stages, scip = [], constrained("minimize")
    monkeypatch.setattr(scip_search, "searched", lambda *_: (stages.append(scip.getStage()), False))
    monkeypatch.setattr("jaxcut.scip._timetable.Timetable.record", lambda *_: None)  # Always due.
    plugin = attach(scip, **EAGER)
    scip.includePresol(Ringer(), "ringer", "", 10**7, 1)
    scip.setParam("limits/nodes", 1)
    scip.optimize()
    assert stages[0] == pyscipopt.SCIP_STAGE.PRESOLVING
    assert {*stages[1:]} == {pyscipopt.SCIP_STAGE.SOLVING}


def test_without_a_gap_limit_the_feasibility_tolerance_closes_the_tree(tmp_path):
    jaxcut.write(polynomial(8, 16), file := tmp_path / "m.nl")
    scip = problem(file)
    scip.resetParam("limits/gap")
    attach(scip, **EAGER)
    assert solved(scip).getStatus() == "optimal" and scip.getNTotalNodes() == 1
    assert scip.getObjVal() == pytest.approx(solved(problem(file)).getObjVal(), rel=3e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.setParam("misc/allowweakdualreds", False), "allowweakdualreds"),
        (lambda x: x.addCons(x.getVars()[0] <= 9, modifiable=True), "pricer"),
    ],
)
def test_it_stays_out_where_a_bound_would_not_hold(change, cause):
    change(scip := constrained("minimize"))
    plugin = attach(scip, **EAGER)
    assert solved(scip) and not plugin.turns and cause in str(plugin)


def test_a_turn_that_had_no_time_comes_with_a_higher_limit(monkeypatch):
    monkeypatch.setattr("jaxcut.scip._plugin.RESERVE", 1)
    plugin = attach(scip := constrained("minimize"), **EAGER)
    scip.setParams({"limits/time": 1e4, "limits/nodes": 1})
    scip.optimize()
    assert "no time" in str(plugin)
    monkeypatch.undo()
    monkeypatch.setattr(type(plugin), "seconds", -1e4)  # As if SCIP had worked up to that limit.
    scip.setParams({"limits/time": 1e6, "limits/nodes": -1})
    assert solved(scip) and len(plugin.turns) == 1


def test_a_fault_in_a_turn_leaves_scip_its_solve(monkeypatch):
    monkeypatch.setattr(scip_search, "translated", lambda _: 1 / 0)
    plugin = attach(scip := constrained("minimize"), **EAGER)
    with pytest.warns(UserWarning, match="no more part.*ZeroDivisionError"):
        solved(scip)
    assert "division by zero" in str(plugin)


def test_ctrl_c_ends_a_turn_and_the_solve(monkeypatch):
    search = scip_search.solved_while_it_pays

    def interrupted(*arguments):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        found = search(*arguments)
        return dataclasses.replace(
            found, status=jaxcut.Status.INTERRUPTED, bound=-math.inf, x=None, objective=None
        )

    monkeypatch.setattr(scip_search, "solved_while_it_pays", interrupted)
    attach(scip := constrained("minimize"), **EAGER)
    scip.optimize()
    assert scip.getStatus() == "userinterrupt"


def widen(scip):
    for x in scip.getVars():
        if x.getUbOriginal() == 2:
            scip.chgVarUb(x, 3)


def delete_a_row(scip):
    scip.delCons([x for x in scip.getConss() if x.isNonlinear()][1])


@pytest.mark.parametrize("kind", ["rows", "grid"])
def test_solving_again_after_a_change(tmp_path, kind):
    jaxcut.write(polynomial(5, 8), file := tmp_path / "m.nl")
    alone, scip = (constrained("minimize") if kind == "rows" else problem(file) for _ in range(2))
    plugin, seen = attach(scip, **EAGER), set()
    for change in (lambda _: None, *[delete_a_row] * (kind == "rows"), widen):
        calls = plugin.calls
        for each in (alone, scip):
            each.freeTransform()
            change(each)
        seen.add(round(best := solved(alone).getObjVal(), 2))
        assert solved(scip).getObjVal() == pytest.approx(best, rel=3e-5) and plugin.calls > calls
    assert len(seen) > 1


@pytest.mark.parametrize("flags", [{"check": False, "enforce": False}, {"check": False}])
def test_a_constraint_that_scip_may_break_is_passed_over(flags):
    scip = problem()
    x, y, t = scip.addVar("x", ub=4), scip.addVar("y", ub=4), scip.addVar("t", lb=None)
    scip.addCons(t <= x * y)
    scip.addCons(x + y <= 2, initial=False, separate=False, propagate=False, **flags)
    scip.setObjective(t, "maximize")
    assert len(translated(scip)[0].rows) == 1
    alone = solved(pyscipopt.Model(sourceModel=scip, origcopy=True)).getObjVal()
    attach(scip, **EAGER)
    assert solved(scip).getObjVal() == pytest.approx(alone)


def test_functions_that_nl_lacks_are_passed_over(tmp_path):
    (file := tmp_path / "m.cip").write_text(
        "STATISTICS\n  Problem name : m\nOBJECTIVE\n  Sense : maximize\nVARIABLES\n"
        + "".join(f"  [continuous] <{x}>: obj=1, original bounds=[0.1,4]\n" for x in "xyz")
        + "CONSTRAINTS\n  [nonlinear] <a>: entropy(<x>) >= 0;\n"
        "  [nonlinear] <b>: signpower(<y>,2) <= 4;\n  [nonlinear] <c>: exp(<x>)*<z> <= 5;\nEND\n"
    )
    scip = problem(file)
    assert translated(scip)[0].row_upper.tolist() == [5]
    attach(scip, **EAGER)
    assert solved(scip).getObjVal() == pytest.approx(solved(problem(file)).getObjVal())


def test_a_polynomial_needs_fewer_nodes(tmp_path):
    jaxcut.write(polynomial(8, 16), file := tmp_path / "m.nl")
    alone, scip = solved(problem(file)), problem(file)
    plugin = attach(scip, **EAGER)
    assert solved(scip).getObjVal() == pytest.approx(alone.getObjVal(), rel=3e-5)
    assert plugin.local == plugin.cuts > 0 and scip.getNTotalNodes() < alone.getNTotalNodes() / 2


def test_scip_solves_a_strengthened_file(tmp_path):
    model, values = jaxcut.examples.load("polynomial"), []
    for each in (model, jaxcut.strengthen(model), jaxcut.strengthen(model, keep="optimal")):
        jaxcut.write(each, tmp_path / "m.nl")
        values.append(solved(problem(tmp_path / "m.nl")).getObjVal())
    assert values == pytest.approx([values[0]] * 3, rel=3e-5)


@pytest.mark.parametrize(("name", "optimum"), [("nvs20", 230.92217), ("nvs09", -43.134337)])
def test_scip_finds_the_optimum_with_general_integers(data, tmp_path, name, optimum):
    """With cuts in an integer and one more column in the file, SCIP 10.0 misses these."""
    strong = jaxcut.strengthen(jaxcut.read(data / "minlplib" / f"{name}.nl"))
    jaxcut.write(strong, tmp_path / "m.nl")
    assert solved(problem(tmp_path / "m.nl")).getObjVal() == pytest.approx(optimum)


def test_no_cut_is_in_a_general_integer_and_one_more_column():
    model = jaxcut.examples.load("polynomial")
    model = dataclasses.replace(
        model, upper=model.upper + (np.arange(5) < 2), integer=np.arange(5) < 2
    )
    strong = jaxcut.strengthen(model, effort=0)
    is_general = strong.integer & (strong.upper - strong.lower > 1)
    rows = zip(strong.rows, strong.row_names, strict=True)
    cuts = [[*strong.graph.subexprs[i].operands] for i, name in rows if name.startswith("cut_")]
    assert cuts and not any(len(own) == 2 and is_general[own].any() for own in cuts)


def test_bad_calls_are_named():
    scip = problem()
    scip.addVar("x"), scip.addVar("x")
    with pytest.raises(jaxcut.ModelError, match=r"a name of its own.*'x'"):
        attach(scip)
    with pytest.raises(ValueError, match="has not started"):
        attach(solved(scip))
    with pytest.raises(TypeError, match="not str"):
        attach("model.nl")
    with pytest.raises(ValueError, match="wait must be"):
        attach(problem(), wait=-1)

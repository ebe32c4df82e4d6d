"""SCIP with the separator attached, against SCIP alone."""

import dataclasses

import numpy as np
import pytest
from zoo import polynomial

import jaxcut

pyscipopt = pytest.importorskip("pyscipopt")
attach = pytest.importorskip("jaxcut.scip").attach
translated = pytest.importorskip("jaxcut.scip._scip_reader").translated
pytestmark = pytest.mark.usefixtures("unoptimised")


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
def test_cuts_in_the_tree_keep_the_optimum(sense):
    alone, scip = solved(constrained(sense)), constrained(sense)
    own = {x.name for x in (*scip.getVars(), *scip.getConss())}
    plugin = attach(scip, effort=0)
    assert solved(scip).getObjVal() == pytest.approx(alone.getObjVal(), rel=3e-5)
    # SCIP's own are copies of the user's, and its auxiliary variables.
    added = {x.name for x in scip.getVars(True) if not x.name.startswith(("t_", "auxvar_"))}
    assert plugin.cuts > 0 and added and all(name.startswith("jaxcut_") for name in added)
    scip.freeTransform()
    assert {x.name for x in (*scip.getVars(), *scip.getConss())} == own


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
    plugin, seen = attach(scip, effort=0.1), set()
    for change in (lambda _: None, *[delete_a_row] * (kind == "rows"), widen):
        calls = plugin.calls
        for each in (alone, scip):
            each.freeTransform()
            change(each)
        seen.add(round(best := solved(alone).getObjVal(), 2))
        assert solved(scip).getObjVal() == pytest.approx(best, rel=3e-5) and plugin.calls > calls
    assert len(seen) > 1


@pytest.mark.parametrize(
    "flags", [{"check": False, "enforce": False}, {"check": False}, {"modifiable": True}]
)
def test_a_constraint_that_scip_may_break_is_passed_over(flags):
    scip = problem()
    x, y, t = scip.addVar("x", ub=4), scip.addVar("y", ub=4), scip.addVar("t", lb=None)
    scip.addCons(t <= x * y)
    scip.addCons(x + y <= 2, initial=False, separate=False, propagate=False, **flags)
    scip.setObjective(t, "maximize")
    assert len(translated(scip).model.rows) == 1
    alone = solved(pyscipopt.Model(sourceModel=scip, origcopy=True)).getObjVal()
    attach(scip)
    assert solved(scip).getObjVal() == pytest.approx(alone)


def test_functions_that_nl_lacks_are_passed_over(tmp_path):
    (file := tmp_path / "m.cip").write_text(
        "STATISTICS\n  Problem name : m\nOBJECTIVE\n  Sense : maximize\nVARIABLES\n"
        + "".join(f"  [continuous] <{x}>: obj=1, original bounds=[0.1,4]\n" for x in "xyz")
        + "CONSTRAINTS\n  [nonlinear] <a>: entropy(<x>) >= 0;\n"
        "  [nonlinear] <b>: signpower(<y>,2) <= 4;\n  [nonlinear] <c>: exp(<x>)*<z> <= 5;\nEND\n"
    )
    scip = problem(file)
    assert translated(scip).model.row_upper.tolist() == [5]
    attach(scip)
    assert solved(scip).getObjVal() == pytest.approx(solved(problem(file)).getObjVal())


def test_a_polynomial_needs_fewer_nodes(tmp_path):
    jaxcut.write(polynomial(8, 16), file := tmp_path / "m.nl")
    alone, scip = solved(problem(file)), problem(file)
    plugin = attach(scip)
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

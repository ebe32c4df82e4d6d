"""The mixed-integer bound, exported relaxations and strengthened models."""

import json

import highspy
import numpy as np
import pytest
from hard import FREE, INFEASIBLE, model_of
from reference import evaluate_subexprs
from zoo import sample

import jaxcut
from jaxcut._cli import main
from jaxcut._search.root import mip_bound

pytestmark = pytest.mark.usefixtures("unoptimised")

POLYNOMIAL = jaxcut.examples.load("polynomial")


def optimum_of(file):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 1e-7)
    assert highs.readModel(str(file)) == highs.run() == highspy.HighsStatus.kOk
    return highs.getObjectiveValue(), highs


def whole_model(sense):
    """Products of functions that are not monotone, with the least and greatest of their sum."""

    def objective(x, y, z):
        return (x**2 - 3 * x) * (y**3 - 9 * y) + (y**2 - y) * (z**2 - 4) - x**2 * (z**3 - 5 * z)

    builder, axes = jaxcut.ModelBuilder(), np.meshgrid(*[np.arange(-3, 4)] * 3)
    x = [builder.variable(name, -3, 3, integer=True) for name in "xyz"]
    builder.constrain(x[0] + 2 * x[1] - 3 * x[2] == 1)
    (builder.minimize if sense == "min" else builder.maximize)(objective(*x))
    return builder.build(), getattr(
        objective(*axes)[np.tensordot([1, 2, -3], axes, 1) == 1], sense
    )()


@pytest.mark.parametrize("sense", ["min", "max"])
def test_the_mip_is_exact_on_discrete_variables(sense):
    model, best = whole_model(sense)
    result, sign = jaxcut.bound(model, ["factorable"], mip=True), 1 if sense == "min" else -1
    assert 0 <= sign * (best - result.bound) < 1e-3 and sign * (best - result.proven_bound) > 1
    assert result.proven_bound == jaxcut.bound(model, ["factorable"]).bound


def test_more_pieces_bring_the_mip_to_the_optimum():
    best = jaxcut.bound(POLYNOMIAL).objective
    results = [jaxcut.bound(POLYNOMIAL, ["factorable"], pieces=n, mip=True) for n in (2, 8)]
    plain, coarse, fine = best - np.array([results[0].proven_bound, *(x.bound for x in results)])
    assert 0 < fine < coarse / 4 and coarse < plain / 2


@pytest.mark.parametrize(("name", "is_mip"), [("m.lp", False), ("m.mps", False), ("m.lp", True)])
def test_highs_reaches_the_exported_bound(tmp_path, name, is_mip):
    for model, best in (whole_model("max"), (POLYNOMIAL, jaxcut.bound(POLYNOMIAL).objective)):
        bound = jaxcut.export(model, tmp_path / name, mip=is_mip, effort=0)
        found, highs = optimum_of(tmp_path / name)
        assert found == pytest.approx(bound, rel=1e-5)
        assert bound >= best if model.sense == "max" else bound <= best
        assert (*highs.getLp().col_names_[: len(model.names)],) == model.names


def scips_optimum_of(file):
    scip = pytest.importorskip("pyscipopt").Model()
    scip.hideOutput()
    scip.readProblem(str(file))
    scip.optimize()
    return scip.getObjVal()


BADLY_SCALED = {
    "a tiny entry": (
        model_of(lambda x, y: y, (0, 1e3), (0, 9), rows=lambda x, y: [y + 1e-10 * x**3 >= 1]),
        0.9,
    ),
    "Arrhenius": (model_of(lambda t: t - 1e16 * np.exp(-12000 / t), (300, 400)), -535.7622969),
    "a huge column": (
        model_of(lambda x, y: y, (47, 50), FREE, rows=lambda x, y: [y >= 1e-20 * np.exp(x)]),
        1e-20 * np.exp(47),
    ),
    "a huge side": (
        model_of(lambda x: x, (47, 50), rows=lambda x: [np.exp(x) >= 1e21]),
        np.log(1e21),
    ),
    "a tiny cost": (model_of(lambda x, y: x * x - 1e-20 * y, (1, 2), (0, 1e22)), -99),
    "a cost of nothing": (model_of(lambda x, y: x * x - 1e-20 * y, (1, 2), (0, 1)), 1),
    "a wide row": (
        model_of(lambda x, y: x, (0, 1), (0, 1e17), rows=lambda x, y: [1e8 * x + 1e-10 * y >= 5e7]),
        0.4,
    ),
    "a tiny row": (
        model_of(lambda x, y: x + y, (1, 9), (1, 9), rows=lambda x, y: [1e-12 * (x - y) >= 2e-12]),
        4,
    ),
}


def test_a_tiny_coefficient_loses_nothing_of_the_bound(tmp_path):
    model, optimum = BADLY_SCALED["a tiny entry"]
    bound = jaxcut.export(model, tmp_path / "m.mps", cuts=["factorable"], effort=0)
    assert [bound, optimum_of(tmp_path / "m.mps")[0]] == pytest.approx([optimum] * 2)


@pytest.mark.parametrize("solved", [lambda x: optimum_of(x)[0], scips_optimum_of])
@pytest.mark.parametrize("name", BADLY_SCALED)
def test_a_badly_scaled_model_survives_the_reader(tmp_path, name, solved):
    model, optimum = BADLY_SCALED[name]
    for file in (tmp_path / "m.lp", tmp_path / "m.mps"):
        bound = jaxcut.export(model, file, effort=0)
        assert 0 <= optimum - bound < 1e-4 * abs(optimum)
        assert solved(file) == pytest.approx(bound, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (model_of(np.exp, (47, 50)), r"exp\(x\) is a term of the objective of size 2.58e\+20"),
        (model_of(lambda x: 1e-20 * x**3, (1, 2)), r"the cost of power\(x,3\) is so small"),
    ],
)
def test_an_objective_out_of_range_is_named_and_nothing_is_written(tmp_path, model, cause):
    with pytest.raises(jaxcut.ModelError, match=cause):
        jaxcut.export(model, tmp_path / "m.lp", effort=0)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("wrong", [0, 1])
def test_one_wrong_claim_of_highs_does_not_count(monkeypatch, wrong):
    (model, best), solved = whole_model("min"), mip_bound.integer_bound

    def spoiled(*arguments):
        claim, *rest = solved(*arguments)
        return claim + 1e4 * (arguments[-1] == wrong), *rest

    monkeypatch.setattr(mip_bound, "integer_bound", spoiled)
    assert jaxcut.bound(model, ["factorable"], mip=True).bound <= best


def test_an_infeasible_model_stays_so(tmp_path):
    for model in INFEASIBLE[:2]:
        assert jaxcut.export(model, tmp_path / "m.mps") == np.inf
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / "m.mps"))
        highs.run()
        assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        assert jaxcut.bound(jaxcut.strengthen(model), effort=0).status == "infeasible"


def extension(strong, x):
    """Values for the new columns, from their definitions and from the grid."""
    size, y = len(x), np.r_[x, np.zeros(len(strong.names) - len(x))]
    for row, name in zip(strong.rows, strong.row_names, strict=True):
        if name.startswith("define_"):
            y[strong.names.index(name.removeprefix("define_"))] = evaluate_subexprs(strong, y)[row]
    free = [i for i, name in enumerate(strong.names) if i >= size and name.startswith("grid(")]
    for i in free:
        base, piece = strong.names[i][5:-1].rsplit(",", 1)
        k = strong.names.index(base)
        share = (y[k] - strong.lower[k]) / (strong.upper[k] - strong.lower[k])
        y[i] = np.clip(8 * share - int(piece) + 1, 0, 1)
    return y


def assert_kept(strong, x):
    y = extension(strong, x)
    rows = np.take(evaluate_subexprs(strong, y), strong.rows)
    assert (np.r_[strong.lower, strong.row_lower] - 1e-8 <= np.r_[y, rows]).all()
    assert (np.r_[strong.upper, strong.row_upper] + 1e-8 >= np.r_[y, rows]).all()


def test_a_strengthened_model_keeps_its_points_and_holds_the_bound():
    model = POLYNOMIAL
    strong, size = jaxcut.strengthen(model, effort=0), len(model.names)
    assert strong.names[:size] == model.names
    for x in sample(np.random.default_rng(0), model.lower, model.upper, 30):
        assert_kept(strong, x)
        found = evaluate_subexprs(strong, extension(strong, x))[strong.objective]
        assert found == pytest.approx(evaluate_subexprs(model, x)[model.objective])
    plain, held = (jaxcut.bound(x, ["factorable"]).bound for x in (model, strong))
    full = jaxcut.bound(model, effort=0).bound
    assert held > full - 0.02 * (full - plain)


def test_the_rows_narrow_the_box():
    model = model_of(lambda x, y: x * y, (0, 9), (0, 9), rows=lambda x, y: [x * y >= 1, x + y <= 4])
    strong = jaxcut.strengthen(model)
    slack = np.r_[2 - 3**0.5 - strong.lower[:2], strong.upper[:2] - 2 - 3**0.5]
    assert 0 <= slack.min() <= slack.max() < 0.01


def test_only_on_request_are_worse_points_lost():
    every, best = (jaxcut.strengthen(POLYNOMIAL, keep=keep) for keep in ("feasible", "optimal"))
    assert (every.upper - every.lower)[:5].min() == 1 > 2 * (best.upper - best.lower)[:5].mean()
    assert_kept(best, jaxcut.bound(POLYNOMIAL).x)
    with pytest.raises(ValueError, match="keep must be"):
        jaxcut.strengthen(POLYNOMIAL, keep="all")


def test_the_commands(tmp_path, capsys):
    def result(*words):
        assert main([*map(str, words), "--example", "polynomial", "--json", "--effort", "0"]) == 0
        return json.loads(capsys.readouterr().out)

    counts = result("strengthen", "-o", tmp_path / "strong model.nl")
    written = jaxcut.read(tmp_path / "strong model.nl")
    assert (len(written.names), len(written.rows)) == (5 + counts["columns"], counts["rows"])
    bound = result("export", "-o", tmp_path / "m.mps")["bound"]
    assert optimum_of(tmp_path / "m.mps")[0] == pytest.approx(bound)
    found = result("bound", "--mip")
    assert found["bound"] > found["proven_bound"] == pytest.approx(bound)


@pytest.mark.parametrize(
    ("command", "output", "cause"),
    [("export", "m.nl", "must end in .lp or .mps"), ("strengthen", "no/m.nl", "cannot be written")],
)
def test_a_bad_output_is_refused_before_the_work(tmp_path, capsys, command, output, cause):
    with pytest.raises(SystemExit, match="2"):
        main([command, "--example", "tank", "-o", str(tmp_path / output)])
    assert cause in capsys.readouterr().err

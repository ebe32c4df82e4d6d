"""Real instances: no bound passes the best known value, and no cut removes a feasible point."""

import csv
import json

import numpy as np
import pytest
from modes import IS_LONG

import jaxcut
from jaxcut._lp.solver import LpSolver

pytestmark = pytest.mark.usefixtures("unoptimised")


def instances(folder, stride):
    """A sample of the polynomial ones, which share kernels. JAXCUT_SEEDS asks for all."""
    points = json.loads((folder / "points.json").read_text())
    with (folder / "instances.csv").open() as file:
        rows = list(csv.DictReader(file))
    if not IS_LONG:
        rows = [row for row in rows if row.get("family") not in ("product", "awkward")][::stride]
    for row in rows:
        yield row, jaxcut.read(folder / f"{row['name']}.nl"), np.array(points[row["name"]])


@pytest.fixture
def checked_bound(monkeypatch):
    """Bound a model, after checking every row that the first rounds or random points give."""
    added, add_cuts = [], LpSolver.add_cuts
    monkeypatch.setattr(LpSolver, "add_cuts", lambda *x: (added.append(x[1:]), add_cuts(*x)))

    def checked_bound(row, model, points):
        added.clear()
        plain, separator = jaxcut.bound(model, effort=0), jaxcut.Separator(model)
        best, sign = float(row["best_known"]), 1 if model.sense == "min" else -1

        lp, y = separator.relaxation(), separator.extend(points).T
        ends = np.clip([lp.lower, lp.upper], y[:, 0] - 1e3, y[:, 0] + 1e3)
        share = np.random.default_rng(0).random((8, len(y)))
        added.append(separator(ends[0] + share * (ends[1] - ends[0]), max_cuts=4096).to_scipy())
        # The points meet the model's rows only to 1e-7.
        for A, b in [*added, (lp.A, lp.row_upper), (-lp.A, -lp.row_lower)]:
            assert (A @ y - b[:, None] <= 1e-6 + 1e-9 * (abs(A) @ np.abs(y))).all(), row["name"]
        assert np.isfinite(plain.bound) or not np.isfinite([lp.lower, lp.upper]).all()
        bound = jaxcut.bound(model).bound
        assert sign * plain.bound <= sign * bound <= sign * best + 1e-6 * max(1, abs(best)), row[
            "name"
        ]
        return bound

    return checked_bound


def test_minlplib(data, checked_bound):
    gaps = []
    for row, model, points in instances(data / "minlplib", stride=8):
        best, scip = float(row["best_known"]), float(row["scip_root_bound"] or "inf")
        bounds = np.clip([checked_bound(row, model, points), scip], -1e300, 1e300)
        sizes = np.maximum(np.abs(bounds), max(abs(best), 1e-6))
        gaps.append(np.minimum(1, np.abs(bounds - best) / sizes))
    own, scip = np.mean(gaps, axis=0)
    assert own < scip


def test_polynomials_close_most_of_the_factorable_gap(data, checked_bound):
    shares = []
    for row, model, points in instances(data / "polynomial", stride=8):
        factorable, best = float(row["factorable_bound"]), float(row["best_known"])
        assert jaxcut.bound(model, ["factorable"]).bound == pytest.approx(factorable, rel=1e-5)
        shares.append((checked_bound(row, model, points) - factorable) / (best - factorable))
    assert np.mean(shares) >= 0.92


@pytest.mark.parametrize(
    "name", ["allfuns", "commonexpr1", "hs071_no_objective", "hs071_free_constraint", "st_miqp5"]
)
def test_corners_of_the_format_get_an_answer(data, name):
    result = jaxcut.bound(jaxcut.read(data / "nl-corners" / f"{name}.nl"), ["factorable"])
    assert result.status != "lp_failed" and not np.isnan(result.bound)


def test_no_cut_magnifies_a_solvers_tolerance(data):
    """Mixtures of feasible points, each entry moved by up to 30 %. A quick run takes pooling."""
    points = json.loads((data / "minlplib" / "points.json").read_text())
    with (data / "minlplib" / "instances.csv").open() as file:
        names = [x["name"] for x in csv.DictReader(file) if IS_LONG or x["family"] == "pooling"]
    for name in names:
        rng = np.random.default_rng(0)
        with jaxcut.use_backend("numpy"):
            separator = jaxcut.Separator(jaxcut.read(data / "minlplib" / f"{name}.nl"))
            y = separator.extend(points[name])
            mixed = rng.dirichlet(np.ones(len(y)), 64 if IS_LONG else 8) @ y
            moved = mixed * rng.uniform(0.7, 1.3, mixed.shape)
            A, b = separator(moved, max_cuts=1024).to_scipy()
        assert (A @ y.T - b[:, None] <= 1e-6 * (1 + abs(A) @ np.abs(y.T))).all(), name
        assert ((np.abs(A.data) > 1e-8) & (np.abs(A.data) <= 1)).all(), name


@pytest.mark.parametrize(
    "name", ["graphpart_2pm-0044-0044", "gastrans", "sporttournament20", "powerflow0030r"]
)
def test_models_of_real_size_get_a_point_and_a_strong_bound_at_the_root(data, name):
    with (data / "wide" / "instances.csv").open() as file:
        best = next(float(row["best_known"]) for row in csv.DictReader(file) if row["name"] == name)
    model = jaxcut.read(data / "wide" / f"{name}.nl")
    result, sign = jaxcut.solve(model, node_limit=1), 1 if model.sense == "min" else -1
    assert -1e-6 <= sign * (best - result.bound) / abs(best) < 0.02
    assert result.objective == pytest.approx(best, rel=0.02)

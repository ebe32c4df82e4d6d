"""Real instances: no bound passes the best known value, and no cut removes a feasible point."""

import csv
import json

import numpy as np
import pytest

import jaxcut
from jaxcut.lp.solver import Solver


def instances(folder):
    points = json.loads((folder / "points.json").read_text())
    with (folder / "instances.csv").open() as file:
        for row in csv.DictReader(file):
            yield row, jaxcut.read(folder / f"{row['name']}.nl"), np.array(points[row["name"]])


@pytest.fixture
def checked_bound(monkeypatch):
    """Bound a model, and check every row that the loop or a batch of random points gives."""
    added, add_cuts = [], Solver.add_cuts
    monkeypatch.setattr(Solver, "add_cuts", lambda *x: (added.append(x[1:]), add_cuts(*x)))

    def checked_bound(row, model, points):
        added.clear()
        result, separator = jaxcut.bound(model), jaxcut.Separator(model)
        best, sign = float(row["best_known"]), 1 if model.sense == "min" else -1
        assert sign * (result.bound - best) <= 1e-6 * max(1, abs(best)), row["name"]

        lp, y = separator.relaxation(), separator.extend(points).T
        ends = np.clip([lp.lower, lp.upper], y[:, 0] - 1e3, y[:, 0] + 1e3)
        share = np.random.default_rng(0).random((8, len(y)))
        added.append(separator(ends[0] + share * (ends[1] - ends[0]), max_cuts=4096).to_scipy())
        # The points meet the model's rows only to 1e-7.
        for A, b in [*added, (lp.A, lp.row_upper), (-lp.A, -lp.row_lower)]:
            assert (A @ y - b[:, None] <= 1e-6 + 1e-9 * (abs(A) @ np.abs(y))).all(), row["name"]
        assert np.isfinite(result.bound) or not np.isfinite([lp.lower, lp.upper]).all()
        return result.bound

    return checked_bound


def test_minlplib(data, checked_bound):
    bounds = [checked_bound(*each) for each in instances(data / "minlplib")]
    assert np.isfinite(bounds).mean() > 0.95


def test_polynomials_close_most_of_the_factorable_gap(data, checked_bound):
    shares = []
    for row, model, points in instances(data / "polynomial"):
        factorable, best = float(row["factorable_bound"]), float(row["best_known"])
        assert jaxcut.bound(model, ["factorable"]).bound == pytest.approx(factorable, rel=1e-5)
        shares.append((checked_bound(row, model, points) - factorable) / (best - factorable))
    assert np.mean(shares) >= 0.88


@pytest.mark.parametrize(
    "name", ["allfuns", "commonexpr1", "hs071_no_objective", "hs071_free_constraint", "st_miqp5"]
)
def test_corners_of_the_format_get_an_answer(data, name):
    result = jaxcut.bound(jaxcut.read(data / "nl-corners" / f"{name}.nl"), ["factorable"])
    assert result.status != "lp_failed" and not np.isnan(result.bound)

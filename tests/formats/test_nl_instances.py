"""The .nl reader on real instances, against their published counts, points and values."""

import csv
import json

import numpy as np
import pytest
from reference import evaluate_subexprs

from jaxcut import ModelError
from jaxcut._formats import read

# The best point on record for these is feasible, but short of the best known value.
SUBOPTIMAL = {"st_e32", "tspn05", "tln12", "tln7", "ex1252a"}

CORNERS = {
    "allfuns": "min, 74 variables, 23 rows",
    "commonexpr1": "min, 1 variables, 1 rows",
    "commonexpr2": "min, 1 variables, 3 rows",
    "ex8_1_2": "min, 1 variables, 0 rows",
    "hs071_free_constraint": "max, 2 variables, 2 rows",
    "hs071_no_objective": "min, 4 variables, 2 rows",
    "small15.ampl": "min, 2 variables, 1 rows",
    "st_miqp5": "min, 7 variables, 13 rows",
}
REFUSED = {"josephy": "complementarity", "sos2a": "SOS", "suffix1": "SOS", "test": "logical"}


@pytest.mark.parametrize("collection", ["minlplib", "polynomial"])
def test_counts_points_and_values(data, collection):
    folder = data / collection
    records = list(csv.DictReader((folder / "instances.csv").read_text().splitlines()))
    points = json.loads((folder / "points.json").read_text())
    assert {record["name"] for record in records} == {path.stem for path in folder.glob("*.nl")}
    for record in records:
        name, best = record["name"], float(record["best_known"])
        model = read(folder / f"{name}.nl")
        counts = [int(record.get(key, 0)) for key in ("variables", "integers", "constraints")]
        assert [len(model.names), model.integer.sum(), len(model.rows)] == counts, name
        assert model.sense == record["sense"], name
        excess = []
        for x in map(np.array, points[name]):
            values = np.array(evaluate_subexprs(model, x))
            assert np.all((model.lower <= x) & (x <= model.upper)), name
            assert np.all(x[model.integer] % 1 == 0), name
            assert np.all(values[model.rows] >= model.row_lower - 2e-7), name
            assert np.all(values[model.rows] <= model.row_upper + 2e-7), name
            sign = 1 if model.sense == "min" else -1
            excess.append(sign * (values[model.objective] - best) / max(1, abs(best)))
        assert min(excess) >= -1e-4, name
        assert excess[0] <= 1e-4 or name in SUBOPTIMAL, name


def test_integer_positions_in_overlapping_blocks(data):
    scip = pytest.importorskip("pyscipopt").Model()
    path = data / "minlplib" / "ex1252a.nl"
    scip.hideOutput()
    scip.readProblem(str(path))
    model = read(path)
    variables = sorted(scip.getVars(), key=lambda x: x.getIndex())[: len(model.names)]
    assert model.integer.tolist() == [x.vtype() != "CONTINUOUS" for x in variables]


def test_every_corner_is_listed(data):
    assert {path.stem for path in (data / "nl-corners").glob("*.nl")} == {*CORNERS, *REFUSED}


@pytest.mark.parametrize(("name", "summary"), CORNERS.items())
def test_corners_that_are_read(data, name, summary):
    assert repr(read(data / "nl-corners" / f"{name}.nl")) == f"Model({summary})"


@pytest.mark.parametrize(("name", "feature"), REFUSED.items())
def test_corners_that_are_refused(data, name, feature):
    with pytest.raises(ModelError, match=rf"{name}.nl, line \d+: {feature} .* not supported"):
        read(data / "nl-corners" / f"{name}.nl")

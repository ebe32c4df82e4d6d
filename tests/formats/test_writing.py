"""Written files, read back by jaxcut, HiGHS and SCIP."""

import dataclasses
import gzip
from urllib.parse import unquote

import highspy
import numpy as np
import pytest
import scipy.sparse
from hard import model_of
from reference import evaluate_subexprs
from zoo import lattice_model, random_model

import jaxcut

ODD = ["007", "1e5", "e1", "inf", "free", "End", "x[1, 'a b']", "débit", "*", "$", "a%20", "RHS"]
ODD += ["MARKER", "a:b", "-x+", "\\c", "<=", "objective", "nan", ".5", "two\nlines", "x" * 255]


def assert_same(model, copy):
    """Up to the order of variables and rows."""
    names, row_names = copy.names, copy.row_names
    order, rows = [*map(names.index, model.names)], [*map(row_names.index, model.row_names)]
    assert (copy.sense, len(names), len(row_names)) == (model.sense, len(order), len(rows))
    for field, own in (("lower", order), ("upper", order), ("integer", order)):
        assert getattr(copy, field)[own].tolist() == getattr(model, field).tolist()
    x = np.clip(np.random.default_rng(0).uniform(0.2, 0.8, len(order)), model.lower, model.upper)
    found = slacks(copy, x[np.argsort(order)], rows)
    np.testing.assert_allclose(found, slacks(model, x, slice(None)), rtol=1e-12, atol=1e-12)


def slacks(model, x, rows):
    """After the objective."""
    values, sides = (
        np.array(evaluate_subexprs(model, x)),
        np.array([model.row_lower, model.row_upper]),
    )
    return np.r_[values[model.objective], (values[model.rows] - sides)[:, rows].ravel()]


def mixed_model():
    """A variable of each type in each of the format's blocks, and a row of each kind."""
    builder = jaxcut.ModelBuilder()
    kinds = [(-2, 3, True), (0, 1, True), (0.5, 2, False)] * 4
    x = [builder.variable(ODD[i], a, b, integer=whole) for i, (a, b, whole) in enumerate(kinds)]
    linear, in_goal, in_rows, in_both = np.reshape(x, (4, 3))
    builder.constrain(linear.sum(), -1, 2.5, name="1")
    builder.constrain(in_rows.prod() + in_both @ in_both - linear[0] == 2, name="two words")
    builder.constrain(in_goal[0] + in_both[0] >= 1, name="objective")
    builder.constrain(linear[0] + 1, -5, 3, name="exact")
    builder.constrain(linear[2] + 0.1, 0.7, 9, name="rounded")
    builder.constrain(in_rows[0] ** 2 <= 5, name="é")
    builder.maximize((in_goal * in_both).sum() + linear @ [1, 2, -3] + in_rows[2] + 0.1)
    return builder.build()


def squared_often(x, y):
    for _ in range(60):
        x = np.sin(x * y) + np.cos(x)
    return x


@pytest.mark.parametrize(
    "make",
    [
        mixed_model,
        lambda: random_model(0),
        lambda: lattice_model(1, sense="max")[0],
        lambda: model_of(lambda x, y: x * np.log(x) + 3, (0, np.inf), (-np.inf, np.inf)),
        lambda: model_of(squared_often, (0, 1), (0, 1), rows=lambda *x: [squared_often(*x) <= 2]),
    ],
)
def test_a_model_comes_back(tmp_path, make):
    jaxcut.write(model := make(), file := tmp_path / "m.nl")
    assert_same(model, jaxcut.read(file))
    assert file.stat().st_size < 20_000


def test_scip_reads_each_block_and_name(tmp_path):
    scip, model = pytest.importorskip("pyscipopt").Model(), mixed_model()
    jaxcut.write(model, tmp_path / "m.nl")
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "m.nl"))
    variables = {x.name: x for x in scip.getVars()}
    assert [variables[x].vtype() != "CONTINUOUS" for x in model.names] == model.integer.tolist()
    scip.optimize()
    values = evaluate_subexprs(model, [scip.getVal(variables[x]) for x in model.names])
    assert values[model.objective] == pytest.approx(scip.getObjVal(), abs=1e-5)
    assert scip.getObjectiveSense() == "maximize"


def test_real_models_come_back(data, tmp_path):
    for file in sorted(data.glob("minlplib/*.nl"))[::3]:
        jaxcut.write(model := jaxcut.read(file), tmp_path / "m.nl")
        assert_same(model, jaxcut.read(tmp_path / "m.nl"))


def odd_program(sense):
    rng, n = np.random.default_rng(0), len(ODD)
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.3)
    A[0], A[:, 0] = 0, 0
    ends = np.resize([[0, 1], [-np.inf, -2], [-3, np.inf], [-np.inf, np.inf], [2, 2]], (n, 2)).T
    sides = np.resize([[-np.inf, 0.1], [-1 / 3, np.inf], [0, 0]], (n, 2)).T
    cost, integer = rng.normal(size=n) * (np.arange(n) % 4 > 0), np.arange(n) % 3 == 0
    A = scipy.sparse.csr_array(A)
    return jaxcut.LinearProgram(cost, -2.5, sense, A, *sides, *ends, integer, (*ODD,), (*ODD,))


def by_highs(file):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(file)) == highspy.HighsStatus.kOk
    return highs.getLp()


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("suffix", [".lp", ".MPS"])
def test_highs_reads_every_number_and_name(tmp_path, suffix, sense):
    jaxcut.write(program := odd_program(sense), file := tmp_path / f"m{suffix}")
    lp = by_highs(file.rename(file.with_suffix(suffix.lower())))
    assert [*map(unquote, lp.col_names_)] == [*map(unquote, lp.row_names_)] == ODD
    assert (lp.sense_.name[1:4].lower(), lp.offset_) == (sense, program.offset)
    assert [x == highspy.HighsVarType.kInteger for x in lp.integrality_] == [*program.integer]
    found = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_
    expected = program.cost, program.lower, program.upper, program.row_lower, program.row_upper
    np.testing.assert_array_equal(found, expected)
    A = scipy.sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_))
    np.testing.assert_array_equal(A.toarray(), program.A.toarray())


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_scip_reads_the_same_names(tmp_path, suffix):
    scip = pytest.importorskip("pyscipopt").Model()
    jaxcut.write(odd_program("max"), tmp_path / f"m{suffix}")
    scip.hideOutput()
    scip.readProblem(str(tmp_path / f"m{suffix}"))
    assert {unquote(x.name) for x in scip.getVars()} == {*ODD}


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_a_range_is_two_rows_and_long_names_stay_apart(tmp_path, suffix):
    program, n = odd_program("min"), len(ODD)
    names = tuple("é" * 300 + str(k) for k in range(n))
    sides = {"row_lower": np.full(n, 0.1), "row_upper": np.full(n, 0.3)}
    jaxcut.write(dataclasses.replace(program, names=names, **sides), tmp_path / f"m{suffix}")
    lp = by_highs(tmp_path / f"m{suffix}")
    assert len({*lp.col_names_}) == n and max(map(len, lp.col_names_)) == 255
    assert (lp.row_lower_[:n], lp.row_upper_[n:]) == ([0.1] * n, [0.3] * n)


def test_an_error_leaves_older_files_whole(tmp_path):
    jaxcut.write(random_model(0), file := tmp_path / "m.nl")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    with pytest.raises(jaxcut.ModelError, match="no operator erf"):
        jaxcut.write(model_of(lambda x: x.apply("erf"), (0, 1)), file)
    with pytest.raises(ValueError, match=r"must end in \.lp or \.mps"):
        jaxcut.write(odd_program("min"), file)
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


def test_gzip(tmp_path):
    jaxcut.write(model := mixed_model(), tmp_path / "m.nl")
    packed = gzip.compress((tmp_path / "m.nl").read_bytes())
    (file := tmp_path / "m.nl.gz").write_bytes(packed)
    assert jaxcut.read(file).names == jaxcut.read(tmp_path / "m.nl").names
    assert {*jaxcut.read(file).row_names} == {*model.row_names}
    for damaged in (packed[:-9], packed[:30] + bytes(8) + packed[38:]):
        (tmp_path / "bad.nl.gz").write_bytes(damaged)
        with pytest.raises(jaxcut.ModelError, match=r"bad.nl.gz: its gzip data is damaged"):
            jaxcut.read(tmp_path / "bad.nl.gz")

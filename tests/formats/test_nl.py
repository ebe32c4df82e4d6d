"""The .nl reader on files made here, record by record."""

import dataclasses
import gzip
import math
import re

import jax
import numpy as np
import pytest
from nl_samples import FORMS, INF, RECORDS, TEXT, binary, is_the_sample, objective_file, value

import jaxcut
from jaxcut import ModelError
from jaxcut._formats import read


@pytest.mark.parametrize("form", FORMS)
def test_each_form(load, form):
    model = load(FORMS[form])
    assert is_the_sample(model)
    assert (model.names, model.row_names) == (("x0", "x1", "x2"), ("c0", "c1"))
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(model))


SPELLINGS = {
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "comments": ("# é\n" + TEXT.replace("\n", "\t# é\n")).encode("cp1252"),
    "blanks": TEXT.replace(" ", " \t").replace("\n", " \n\n  "),
    "exponents": TEXT.replace("4.25", "+.425D+01").replace("2.5", "25E-1"),
    "infinite bounds": TEXT.replace("1 2.5", "0 -Infinity 2.5"),
    "bounds last": re.sub(r"(?s)(\nr\n.*)(\nk2.*)\n", r"\2\1\n", TEXT),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(load, spelling):
    assert SPELLINGS[spelling] != TEXT
    assert is_the_sample(load(SPELLINGS[spelling]))


# fmt: off
UNIVARIATE = {
    37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10,
    43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan,
    50: math.asinh, 51: math.asin, 53: math.acos,
}
OPERATIONS = {
    "o0|v0|v1": 2.75, "o1|v0|v1": -2.25, "o2|v0|v1": 0.625, "o3|v0|v1": 0.1, "o5|v0|v1": 1 / 32,
    "o6|v0|v1": 0, "o6|v1|v0": 2.25, "o11|3|v1|v0|n1": 0.25, "o12|3|n1|v1|v0": 2.5,
    "o15|o16|v0": 0.25, "o16|v0": -0.25, "o52|v1": math.acosh(2.5), "o54|3|v0|v1|v0": 3,
    "o54|1|v0": 0.25, "o76|v1|n3": 15.625, "o77|v1": 6.25, "o78|n4|v1": 32,
} | {f"o{code}|v0": function(0.25) for code, function in UNIVARIATE.items()}
# fmt: on


@pytest.mark.parametrize(("body", "expected"), OPERATIONS.items())
def test_operators_on_variables_and_on_constants(load, body, expected):
    for each in (body, body.replace("v0", "n0.25").replace("v1", "n2.5")):
        assert value(load(objective_file(each)), 0.25, 2.5) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("numerator", ["n98", "o0|n90|n8"])
def test_a_quotient_of_constants_is_exact(load, numerator):
    assert value(load(objective_file(f"o5|v0|o3|{numerator}|n49")), -3, 0) == 9


def test_a_sum_100_000_deep(load, unoptimised):
    half = 50_000
    model = load(objective_file("o0|" * half + "o0|v0|" * half + "n1" + "|v1" * half))
    assert value(model, 1, 2) == 150_001
    boxed = dataclasses.replace(model, lower=np.array([1.0, 2.0]), upper=np.array([3.0, 3.0]))
    assert jaxcut.bound(boxed, effort=0).bound == pytest.approx(150_001)


def test_functions_nested_deeper_than_the_recursion_limit(load):
    expected = 1.0
    for _ in range(3000):
        expected = math.sin(expected)
    assert value(load(objective_file("o41|" * 3000 + "v0")), 1, 0) == expected


@pytest.mark.parametrize(
    ("nonlinear", "discrete", "kinds"),
    [
        ("0 0 0", "2 1 0 0 0", ".....bbi"),
        ("4 2 2", "0 0 1 1 0", ".i.i...."),
        ("4 6 2", "1 0 1 1 1", ".i.i.i.b"),  # The objective's six take in the rows' four.
        ("0 3 0", "0 1 0 0 2", ".ii....i"),
    ],
)
def test_integer_positions(load, nonlinear, discrete, kinds):
    model = load(objective_file("n0", 8, nonlinear=nonlinear, discrete=discrete))
    assert model.integer.tolist() == [kind != "." for kind in kinds]
    assert model.lower.tolist() == [0 if kind == "b" else -INF for kind in kinds]
    assert model.upper.tolist() == [1 if kind == "b" else INF for kind in kinds]


def test_choice_of_objective(load):
    text = objective_file("v0|O1 1|v1", objectives=2)
    models = [
        load(text),
        load(text, objective=1),
        load(objective_file("", 2, 0).replace("O0 0", "")),
    ]
    assert [(m.sense, value(m, 3, 4)) for m in models] == [("min", 3), ("max", 4), ("min", 0)]
    for missing in (-1, 2):
        with pytest.raises(ModelError, match=f"model.nl: there is no objective {missing}"):
            load(text, objective=missing)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_are_kept_as_text(load, tmp_path, encoding):
    (tmp_path / "model.col").write_bytes("007\r\n1e3\r\nx['é #1', 2]\r\n\r\n".encode(encoding))
    (tmp_path / "model.row").write_bytes("NaN\nNone\nprofit".encode(encoding))
    model = load(TEXT)
    assert (model.names, model.row_names) == (("007", "1e3", "x['é #1', 2]"), ("NaN", "None"))


@pytest.mark.parametrize(
    "suffixes", [(".NL", ".COL"), (".Nl", ".Col"), (".NL.GZ", ".col"), ("", ".col")]
)
def test_paths_with_accents_spaces_and_capitals(tmp_path, suffixes):
    (folder := tmp_path / "Año 2, Müller & Søn").mkdir()
    model, names = (folder / f"réseau v1.2{suffix}" for suffix in suffixes)
    model.write_bytes((gzip.compress if "GZ" in suffixes[0] else bytes)(FORMS["text"]))
    names.write_text("débit d'eau\n温度\nn 1\n", encoding="utf-8")
    assert is_the_sample(read(model)) and read(str(model)).names == ("débit d'eau", "温度", "n 1")


@pytest.mark.parametrize("is_copy", [False, True])
@pytest.mark.parametrize(("cost", "constant"), [(1, 0), (0, 0), (0, 7)])
def test_a_file_that_scip_wrote(tmp_path, cost, constant, is_copy):
    scip, file = pytest.importorskip("pyscipopt").Model(), tmp_path / "m.nl"
    x, y = scip.addVar("x", lb=1, ub=2), scip.addVar("y", lb=0, ub=3)
    scip.addCons(x * y + x * x >= 2, "curved")
    scip.addCons(x + y <= 4, "flat")
    scip.setObjective(cost * (x + 2 * y) + constant)
    scip = type(scip)(sourceModel=scip, origcopy=True) if is_copy else scip
    scip.writeProblem(str(file), verbose=False)
    model = read(file)
    assert (model.names, model.row_names) == (("x", "y"), ("curved", "flat"))
    assert value(model, 2, 1) == 4 * cost + constant and model.row_lower[0] == 2
    file.write_text(file.read_text().split("\nJ1")[0] + "\n")
    with pytest.raises(ModelError, match="truncated"):
        read(file)


def jump_file(in_rows, in_objective):
    """As JuMP writes one: each list is a block, whose last variable is an integer."""

    def squares(block):
        return ["o0"] * (len(block) - 1) + [line for i in block for line in ("o77", f"v{i}")]

    n, r, o = len(in_rows) + len(in_objective) + 1, len(in_rows), len(in_objective)
    lines = ["g3 1 1 0", f" {n} 1 1 0 0 0", " 1 1", " 0 0", f" {r} {o} 0", " 0 0 0 1", " 0 0 0 1 1"]
    lines += [f" {r} {o}", " 0 0", " 0 0 0 0 0", "C0", *squares(in_rows)]
    lines += ["O0 0", *squares(in_objective), "r", "1 9", "b", *["0 0 3"] * n]
    lines += [f"k{n - 1}", *(str(sum(i <= k for i in in_rows)) for k in range(n - 1))]
    lines += [f"J0 {r}", *(f"{i} 0" for i in in_rows), f"G0 {o}", *(f"{i} 0" for i in in_objective)]
    return "\n".join([*lines, ""])


@pytest.mark.parametrize("blocks", [([2, 3, 4], [0, 1]), ([2, 3], [0, 1]), ([0, 1], [2, 3, 4])])
def test_the_integers_in_jumps_order(load, blocks):
    assert {*np.flatnonzero(load(jump_file(*blocks)).integer)} == {own[-1] for own in blocks}


def test_names_of_another_model(load, tmp_path):
    (tmp_path / "model.col").write_text("a\nb\n")
    with pytest.raises(ModelError, match=r"model.col: has 2 name.*model.nl needs 3"):
        load(TEXT)


def test_unreadable_paths(tmp_path):
    for path, reason in [("none.nl", "No such file"), ("", "folder"), ("a\0.nl", "null")]:
        with pytest.raises(ModelError, match=f"cannot be read: .*{reason}") as error:
            read(tmp_path / path)
        assert str(error.value).startswith(str(tmp_path / path))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", ": the file is empty"),
        (" \n", ": the file is empty"),
        ("NAME camel\nROWS\n", ", line 1: not an .nl file"),
        (objective_file("o0|v0|o13|v1"), ", line 14: the operator 'floor'"),
        (objective_file("o999|v0"), ", line 12: the operator o999 is unknown"),
        (objective_file("o0|v0|nNaN"), ", line 14: expected a number, found NaN"),
        (objective_file("n1e999"), ", line 12: a constant or coefficient is inf"),
        (objective_file("n1,5"), ", line 12: expected a number, found '1,5'"),
        (objective_file("n1_0"), ", line 12: expected a number, found '1_0'"),
        (objective_file("v0.5"), ", line 12: expected an integer"),
        (objective_file("v2"), ", line 12: variable 2 is out of range"),
        (objective_file("v-1"), ", line 12: variable -1 is out of range"),
        (objective_file("o16|o3|v0|n0"), ", line 13: a division by zero"),
        (objective_file("o43|n-1"), ", line 12: the log of -1.0"),
        (objective_file("o54|0"), ", line 13: a list of operands is empty"),
        (objective_file("o54|-1"), ", line 13: a count cannot be -1"),
        (objective_file("o2|n1e200|o2|n1e200|v0"), ", line 11: the objective: .* finite"),
        (objective_file("f0 1|v0"), ", line 12: imported functions"),
        (objective_file("v0|F0 1 -1 gamma"), ", line 13: the imported function 'gamma'"),
        (objective_file("v0|L0|n1"), ", line 13: logical constraints"),
        (objective_file("v0|S0 1 sosno|0 1"), ", line 14: SOS constraints"),
        (objective_file("v0|O0 0|v1"), ", line 13: segment O0 appears twice"),
        (objective_file("v0|C0|v1"), ", line 13: segment C0 is out of range"),
        (objective_file("v0|v1"), ", line 13: expected the start of a segment"),
        (objective_file("v0", discrete="3 0 0 0 0"), ", line 7: the counts .* do not fit"),
        (objective_file("n0", variables=0), ", line 2: the model has no variables"),
        (objective_file("o0|v0|v1").partition("b")[0], ", line 14: .* without segment b"),
        (TEXT.replace("3 2 1 1 1", "3000000 2 1 1 1"), ", line 2: .* cannot hold"),
        (TEXT.replace("o41\nv0", "o41\nv3"), ", line 18: defined variable 3 is used before"),
        (TEXT.replace("O0 1", "O0 2"), ", line 28: an objective's sense"),
        (TEXT.replace("4 2.0", "5 1 2"), ", line 42: complementarity"),
        (TEXT.replace("1 2.5", "1 nan"), ", line 44: expected a number, found NaN"),
        (TEXT.replace("1 2.5", "2 inf"), ", line 44: no number lies within"),
        (TEXT.replace("2 1.5", "2 inf"), ", line 53: a coefficient is inf"),
        (TEXT.rstrip(), ", line 60: the last line has no line break"),
    ],
    ids=lambda text: text if text.startswith((",", ":")) else "",
)
def test_bad_text(load, content, message):
    with pytest.raises(ModelError, match="model.nl" + message):
        load(content)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("record", "message"), [(("o", 13), "floor"), (("n", math.nan), "NaN")])
def test_bad_binary(load, order, record, message):
    field = len(binary(order, [("C", 0)])) + 1
    with pytest.raises(ModelError, match=f"model.nl, byte {field}: .*{message}"):
        load(binary(order, [("C", 0), record, *RECORDS]))


@pytest.mark.parametrize("form", FORMS)
def test_truncation_at_every_length(load, form):
    for length in range(1, len(FORMS[form])):
        with pytest.raises(ModelError, match=r"model.nl, (line|byte) \d+: "):
            load(FORMS[form][:length])

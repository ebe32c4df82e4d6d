"""The command line."""

import json
import signal
import subprocess
import sys

import jax
import pytest

import jaxcut
from jaxcut._cli import main
from jaxcut._search.tree.branching_rules import RULES

pytestmark = pytest.mark.usefixtures("unoptimised")

POLYNOMIAL = str(jaxcut.examples.path("polynomial"))
# Minimise -x² in one variable, whose bounds follow.
CONCAVE = "g3\n1 0 1\n0 1\n0 0\n0 1 0\n0 0\n0 0\n0 0\n0 0\n0 0 0\nO0 0\no16\no5\nv0\nn2\nb\n"


def test_report(capsys):
    assert main(["bound", "--example", "polynomial"]) == 0
    output = capsys.readouterr().out
    assert f"lower bound: {jaxcut.bound(jaxcut.read(POLYNOMIAL)).bound!r}" in output
    assert all(f"\n{word}" in output for word in ("round", "    2", "status", "composite", "grid"))
    assert len(output.splitlines()) < 30 and "covering" not in output


def test_json_is_alone_on_standard_output(capsys):
    assert main(["bound", POLYNOMIAL, "--json", "--cuts", "factorable", "--time-limit", "900"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result.keys() >= {"status", "sense", "bound", "rounds", "seconds"}
    assert list(result["contributions"]) == ["factorable"]
    assert result["bound"] == jaxcut.bound(jaxcut.read(POLYNOMIAL), ["factorable"]).bound


@pytest.mark.parametrize(("bounds", "status"), [("3", "unbounded"), ("0 2 1", "infeasible")])
def test_an_infinite_bound_is_null_and_an_answer(tmp_path, capsys, bounds, status):
    (file := tmp_path / "a model.nl").write_text(f"{CONCAVE}{bounds}\n")
    assert main(["bound", str(file), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["status"], result["bound"]) == (status, None)


def test_effort_and_cutoff(tmp_path, capsys):
    (tmp_path / "m.nl").write_text(f"{CONCAVE}0 -1 2\n")

    def result(*options):
        assert main(["bound", str(tmp_path / "m.nl"), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    assert [result()[key] for key in ("objective", "x", "names")] == [-4, [2], ["x0"]]
    assert result("--effort", "0")["objective"] is None
    beyond = result("--cutoff", "-5")
    assert (beyond["status"], beyond["bound"]) == ("cutoff", -5)


def test_missing_bounds_are_named(tmp_path, capsys):
    (tmp_path / "m.nl").write_text(f"{CONCAVE}2 0\n")
    (tmp_path / "m.col").write_text("flow[1]\n")
    assert main(["bound", str(tmp_path / "m.nl")]) == 0
    assert capsys.readouterr().out.endswith("  flow[1]\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        ("", "empty"),
        (CONCAVE, "truncated"),
        (CONCAVE.replace("o16", "o13") + "3\n", "line 12: the operator 'floor'"),
        (CONCAVE + "2 nan\n", "NaN"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, capsys, content, cause):
    if content is not None:
        (tmp_path / "m.nl").write_text(content)
    assert main(["bound", str(tmp_path / "m.nl"), "--json"]) == 2
    output, error = capsys.readouterr()
    assert not output and error.count("\n") == 1 and "m.nl" in error and cause in error


@pytest.mark.parametrize(
    "option",
    [
        ["--cuts", "magic"],
        ["--effort", "-1"],
        ["--cutoff", "inf"],
        ["--time-limit", "-1"],
        ["--time-limit", "nan"],
        ["--pieces", "0"],
    ],
)
def test_a_bad_option_is_named(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        main(["bound", POLYNOMIAL, *option])
    assert f"argument {option[0]}: " in capsys.readouterr().err


def test_solve_shows_its_progress_and_its_point(capsys):
    assert main(["solve", POLYNOMIAL, "--json", "--node-limit", "1", "--gap", "0"]) == 0
    output, progress = capsys.readouterr()
    assert (json.loads(output)["status"], json.loads(output)["nodes"]) == ("node_limit", 1)
    assert "best point" in progress and len(json.loads(output)["x"]) == 5
    assert main(["solve", "--example", "polynomial", "--branching", "widest"]) == 0
    result, output = jaxcut.solve(jaxcut.read(POLYNOMIAL), branching="widest"), capsys.readouterr()
    assert f"lower bound: {result.bound!r}" in output.out and f"= {result.x[4]}" in output.out


def test_info(capsys):
    assert main(["info", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["precision"], facts["precision_inside_jit"]) == ("float64", "float32")
    assert len(facts["devices"]) == jax.device_count() and facts["jax"] == jax.__version__
    assert main(["info"]) == 0 and f"platform: {facts['platform']}\n" in capsys.readouterr().out


def test_ctrl_c_gives_the_best_so_far(capsys, monkeypatch):
    def interrupting(nodes):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setitem(RULES, "widest", interrupting)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["solve", POLYNOMIAL, "--json", "--branching", "widest"]) == 0
    finally:
        signal.signal(signal.SIGINT, handler)
    result = json.loads(capsys.readouterr().out)
    assert result["status"] == "interrupted" and len(result["x"]) == 5


@pytest.mark.parametrize("command", ["bound", "solve"])
def test_ctrl_c_ends_a_step_that_cannot_be_interrupted(command):
    """As compiling cannot. The process must not wait for it either."""
    code = """
import os, signal, threading, jaxcut._cli
from jaxcut._search.root.passes import Passes
signal.signal(signal.SIGINT, signal.default_int_handler)
Passes.run = lambda *_: os.kill(os.getpid(), signal.SIGINT) or threading.Event().wait()
jaxcut._cli.command()"""
    words = [command, POLYNOMIAL, "--json", "--cuts", "factorable"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, timeout=100)
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"]) == (0, "interrupted")
    assert -800 < result["bound"] < -681


def test_ctrl_c_during_verification_keeps_the_bound(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxcut._search.root.verify_bound.verified", interrupted)
    result = jaxcut.bound(jaxcut.examples.load("monomial"), verify=True)
    assert (result.status, result.verification) == ("interrupted", None) and result.bound > 0.99


@pytest.mark.parametrize(
    "option",
    [["--gap", "2"], ["--batch", "0"], ["--branching", "best"], ["--branching", POLYNOMIAL]],
)
def test_a_bad_option_of_solve_is_named(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", POLYNOMIAL, *option])
    assert f"argument {option[0]}: " in capsys.readouterr().err

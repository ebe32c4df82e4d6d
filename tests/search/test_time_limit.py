"""A time limit holds while a step hangs, as one does while XLA compiles."""

import json
import math
import threading

import pytest

import jaxcut
from jaxcut._backend import stopping
from jaxcut._cli import main
from jaxcut._formats.nl import reader
from jaxcut._search import time_limit
from jaxcut._search.other_solvers import export, strengthen
from jaxcut._search.root import bound
from jaxcut._search.root.passes import Passes
from jaxcut._search.tree.branch_and_bound import Tree

pytestmark = pytest.mark.usefixtures("unoptimised")

POLYNOMIAL = jaxcut.examples.load("polynomial")


@pytest.fixture
def hang(monkeypatch):
    """A step that lasts until the test ends. The time limit of 900 s ends as it starts."""
    released, ended = threading.Event(), []

    def step(*_, **__):
        monkeypatch.setattr(time_limit, "GRACE", -math.inf)
        released.wait()
        try:
            stopping.check()
        except stopping.Stopped:
            ended.append(True)
            raise

    yield step
    assert stopping.is_any_left()
    released.set()
    for thread in threading.enumerate():
        if thread.name == stopping.THREAD:
            thread.join()
    assert ended and not stopping.is_any_left()


def test_before_any_lp_there_is_no_bound(hang, monkeypatch):
    monkeypatch.setattr(bound, "Widened", hang)
    result = jaxcut.bound(POLYNOMIAL, time_limit=900)
    assert (result.status, result.bound, result.rounds) == ("time_limit", -math.inf, 0)


def test_the_last_rounds_bound_is_kept_and_can_be_verified(hang, monkeypatch):
    monkeypatch.setattr(Passes, "run", hang)
    seen = []
    result = jaxcut.bound(
        POLYNOMIAL,
        time_limit=900,
        on_round=lambda each: seen.append((each.bound, threading.current_thread())),
        verify=True,
    )
    assert (result.status, result.verification.outcome) == ("time_limit", "confirmed")
    assert seen[-1] == (result.bound, threading.current_thread()) and result.bound > seen[0][0]


def test_solve_keeps_its_point(hang, monkeypatch):
    monkeypatch.setattr(Tree, "step", hang)
    result = jaxcut.solve(POLYNOMIAL, time_limit=900)
    assert result.status == "time_limit" and result.bound < result.objective < math.inf


def test_strengthen_falls_back_on_the_model(hang, monkeypatch):
    monkeypatch.setattr(strengthen, "Widened", hang)
    same = jaxcut.strengthen(POLYNOMIAL, time_limit=900)
    assert (same.names, same.upper.tolist()) == (POLYNOMIAL.names, POLYNOMIAL.upper.tolist())


def test_export_falls_back_on_the_models_rows(hang, monkeypatch, tmp_path):
    monkeypatch.setattr(export, "Widened", hang)
    tank = jaxcut.examples.load("tank")
    assert jaxcut.export(tank, tmp_path / "m.lp", time_limit=900) == math.inf
    assert all(name in (tmp_path / "m.lp").read_text() for name in tank.row_names)


def test_the_limit_holds_while_a_file_is_read(hang, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(reader, "parsed", lambda *_: hang())
    jaxcut.write(POLYNOMIAL, file := tmp_path / "m.nl")
    assert main([str(file), "-AMPL", "time_limit=900"]) == 0
    assert (tmp_path / "m.sol").read_text().endswith("\n5\n0\nobjno 0 472\n")
    for command in ("bound", "solve"):
        assert main([command, str(file), "--time-limit", "900", "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert (result["status"], result["bound"]) == ("time_limit", None)
    assert main(["export", str(file), "--time-limit", "900", "-o", str(tmp_path / "m.lp")]) == 2
    assert "time ran out while it was read" in capsys.readouterr().err


def test_an_error_in_the_search_or_in_a_callback_reaches_the_caller():
    with pytest.raises(ValueError, match="no cut family 'magic'"):
        jaxcut.bound(POLYNOMIAL, ["magic"], time_limit=900)
    with pytest.raises(ZeroDivisionError):
        jaxcut.bound(POLYNOMIAL, time_limit=900, on_round=lambda _: 1 / 0)
    for thread in threading.enumerate():
        if thread.name == stopping.THREAD:
            thread.join()

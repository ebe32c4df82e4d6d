"""`jaxcut check` passes what is valid, and fails what is not."""

import numpy as np
import pytest

import jaxcut
from jaxcut._backend import arithmetic
from jaxcut._cli import main
from jaxcut._cli.device_check import timing, validity
from jaxcut._operators.curves import Curves

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("check", validity.CHECKS, ids=lambda check: check.__name__)
def test_each_check_passes_and_finds_margins_that_point_the_wrong_way(check, monkeypatch):
    with jaxcut.use_backend("numpy"):
        holds = check(np.float64)
        assert holds.size > 300 and holds.all()
        if check is validity.operators:
            monkeypatch.setattr(Curves, "error", lambda _, result: 0 * result)
        else:
            limits, eps = arithmetic._limits, np.float64(-1e-12)
            monkeypatch.setattr(arithmetic, "_limits", lambda x: (eps, *limits(x)[1:]))
        assert not check(np.float64).all()


def test_the_report(tmp_path, monkeypatch, capsys):
    def broken(dtype):
        return np.array([True, dtype == np.float64])

    monkeypatch.setattr(validity, "CHECKS", (validity.operators, broken))
    monkeypatch.setattr(timing, "TASKS", [timing.TASKS[0]._replace(batch=64)])
    monkeypatch.setattr(timing, "SECONDS", 0)
    assert main(["check", "-o", str(file := tmp_path / "report.md")]) == 1
    assert file.read_text() == capsys.readouterr().out
    assert "| broken | all 2 hold | FAILED: 1 of 2 |" in file.read_text()
    assert file.read_text().count("FAILED") == 1 and "n = 4 | 64 | " in file.read_text()
    assert main(["check", "-o", str(file), "--time-limit", "0"]) == 0
    assert file.read_text().count("not run") == 5


@pytest.mark.parametrize("task", timing.TASKS, ids=lambda task: task.make.__name__)
def test_each_timed_task_computes_something(task):
    with jaxcut.use_backend("numpy"):
        function, *arrays = task.make(4)
        assert np.isfinite(function(*arrays)[0]).all()

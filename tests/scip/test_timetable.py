"""The share of a solve that turns take."""

import pytest

pytest.importorskip("pyscipopt")
from jaxcut.scip._timetable import Timetable


def shares(gaps, has_paid):
    """After each turn, their time so far over SCIP's own."""
    timetable, total = Timetable(1), 0
    for gap in gaps:
        own = timetable.due
        total += (seconds := timetable.allowance(own, gap))
        timetable.record(own, seconds, gap, has_paid)
        yield total / own


def test_turns_that_do_not_pay_take_ever_less():
    found = [*shares([1] * 10, False)]
    assert max(found) == found[1] == 2.25 and found[-1] < 0.02


def test_turns_that_pay_keep_their_share():
    assert min(shares([1] * 10, True)) == 1


def test_a_solver_that_converges_is_held_up_less():
    assert max([*shares([3.0**-k for k in range(10)], False)][1:]) == 0.75

"""The cutting-stock example, and the benchmarks that reproduce the covering papers' tables."""

import importlib
import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import linprog

import jaxcut
from jaxcut.envelopes import covering_formulation

SMALL = 10, [3, 4, 5], [9, 7, 5]
LARGER = 1030, [120, 210, 260, 340, 515], [900, 1500, 700, 2000, 1100]


@pytest.fixture
def model_of(tmp_path):
    def model_of(roll, lengths, demands):
        lines = [f"L= {roll}", f"m= {len(lengths)}", *map("{}\t{}".format, lengths, demands)]
        (tmp_path / "orders.txt").write_text("\r\n".join(lines))
        return jaxcut.examples.cutting_stock(tmp_path / "orders.txt")

    return model_of


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize(
    ("orders", "hull", "rows", "optimum"),
    [(SMALL, 3.5, 36, 8.25), (LARGER, 666.666666667, 135, 1807.692307692)],
)
def test_cuts_reach_the_bound_of_the_extended_formulation(model_of, orders, hull, rows, optimum):
    roll, lengths, demands = map(np.array, orders)
    n, most = len(lengths), roll // lengths
    parts = [covering_formulation(r, np.full(n, u)) for r, u in zip(demands, most, strict=True)]
    x, y, w = zip(*(np.split(A.toarray(), 3, 1) for A, _ in parts), strict=True)
    A = np.c_[scipy.linalg.block_diag(*x), np.vstack(y), scipy.linalg.block_diag(*w)]
    A = np.r_[A, np.c_[-np.kron(lengths, np.eye(n)), np.zeros((n, n + n * n))]]
    b = np.concatenate([*(b for _, b in parts), np.full(n, -roll)])
    bounds = [*((0, u) for u in np.repeat(most, n)), *[(0, None)] * (n + n * n)]
    cost = np.r_[np.zeros(n * n), np.ones(n), np.zeros(n * n)]
    assert len(b) == rows and linprog(cost, -A, -b, bounds=bounds).fun == pytest.approx(hull)
    patterns = np.array(
        [p for p in itertools.product(*map(range, most + 1)) if lengths @ p <= roll]
    )
    assert linprog(np.ones(len(patterns)), -patterns.T, -demands).fun == pytest.approx(optimum)
    assert hull - 1e-6 <= jaxcut.bound(model_of(*orders), ["covering"]).bound <= optimum


def test_the_bound_beats_the_relaxation_of_the_binary_model(model_of):
    """Rahman and Mahajan's (Rcs), with z >= y - B (1 - w). Its variables are w, z and y."""
    roll, lengths, demands = map(np.array, SMALL)
    i, j, h = np.array(
        [(i, j, h) for i, j in np.ndindex(3, 3) for h in range(roll // lengths[j] + 1)]
    ).T
    one, of_pattern, big = np.eye(len(h)), np.eye(3)[i], 21
    A = np.block(
        [
            [np.zeros((3, len(h))), -np.eye(3)[j].T * h, np.zeros((3, 3))],
            [of_pattern.T * lengths[j] * h, np.zeros((3, len(h) + 3))],
            [big * one, -one, of_pattern],
            [0 * one, one, -of_pattern],
            [-big * one, one, 0 * of_pattern],
        ]
    )
    b = np.r_[-demands, [roll] * 3, [big] * len(h), [0] * 2 * len(h)]
    choices = np.c_[np.eye(9)[3 * i + j].T, np.zeros((9, len(h) + 3))]
    cost, is_binary = np.r_[0 * h, 0 * h, 1, 1, 1], np.r_[0 * h + 1, 0 * h, 0, 0, 0]
    relaxed, exact = (
        linprog(cost, A, b, choices, np.ones(9), integrality=k * is_binary).fun for k in (0, 1)
    )
    assert (relaxed, exact) == pytest.approx((2.333333333, 8.25), abs=1e-5)
    assert relaxed < jaxcut.bound(model_of(*SMALL), ["covering"]).bound < exact


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends before `L="),
        ("L= ten", "line 1: expected `L="),
        ("L= 10\nm= 0", "line 2: expected `m="),
        ("L= 10\nm= 2\n3 4", "ends before length 2"),
        ("L= 10\n\nm= 1\n3 -4", "line 4: expected length 1 and its demand"),
        ("L= 10\nm= 1\n11 4", "line 3: a length must be above 0 and at most 10"),
        ("L= 10\nm= 1\n3 4\n5 6", "line 4: there are more than 1 lengths"),
    ],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, text, message):
    (tmp_path / "orders.txt").write_text(text)
    with pytest.raises(jaxcut.ModelError, match=f"orders.txt.*{message}"):
        jaxcut.examples.cutting_stock(tmp_path / "orders.txt")


def test_every_fiber_file_opens(data):
    models = list(map(jaxcut.examples.cutting_stock, (data / "fiber").glob("*.txt")))
    assert models and all(len(m.names) == (n := len(m.row_names) // 2) * (n + 1) for m in models)


def test_batches_reach_the_papers_bounds_in_a_fifth_of_its_rounds(data, benchmark, unoptimised):
    fiber = benchmark("fiber")
    for is_bounded, (expected, theirs) in zip((True, False), fiber.PAPER["10_5180"], strict=True):
        bound, rounds, _ = fiber.run(data / "fiber" / "fiber10_5180.txt", is_bounded, 32)
        assert round(bound, 2) == expected and rounds <= theirs / 5


def test_covering_cuts_close_the_share_of_the_gap_that_the_paper_found(benchmark, unoptimised):
    """With n = 2, a simulation of 1,200 draws closed 94.4 %, and left 27 and 304 gaps in 400."""
    pytest.importorskip("pyscipopt")
    covers = benchmark("covers")
    best, own, plain = covers.compare(*covers.draw(np.random.default_rng(1), 2, 200))
    is_left, has_gap = best - own > 1e-5 * best, best - plain > 1e-5 * best
    assert (own <= best * (1 + 1e-5)).all()
    assert np.mean((own - plain)[has_gap] / (best - plain)[has_gap]) == pytest.approx(
        0.944, abs=0.05
    )
    assert (is_left.mean(), has_gap.mean()) == pytest.approx((27 / 400, 304 / 400), abs=0.09)

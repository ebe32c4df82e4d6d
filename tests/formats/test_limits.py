"""A file past a limit is refused before memory is taken for it, and a damaged one with a cause."""

import gzip
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest
from modes import TIMES
from nl_samples import TEXT, objective_file

import jaxcut
from jaxcut._formats import file_limits


def refusal(read):
    """The message, if reading takes less than 8 MB."""
    tracemalloc.start()
    try:
        with pytest.raises(jaxcut.ModelError) as error:
            read()
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
    return str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 2 1 1 1", "3000000000 2 1 1 1", "limit of 10,000,000 variables"),
        ("3 2 1 1 1", "3 10000001 1 1 1", "limit of 10,000,000 constraints"),
        ("3 2 1 1 1", "9999999 9999999 9999999 1 1", "cannot hold"),
        ("1 0 0 0 0\nS", "1 0 0 0 99999999999\nS", "limit of 10,000,000 defined variables"),
        ("o54\n3", "o54\n2000000000", "line"),
        ("J0 3", "J0 2000000000", "line"),
        ("k2", "k2000000000", "line"),
        ("S0 1", "S0 2000000000", "line"),
    ],
)
def test_a_count_takes_no_memory(load, old, new, message):
    assert old in TEXT and message in refusal(lambda: load(TEXT.replace(old, new)))


def test_a_large_file_is_not_read(tmp_path):
    (file := tmp_path / "m.nl").write_text(TEXT)
    os.truncate(file, file_limits.MAX_BYTES + 1)
    assert "limit of 1,073,741,824 bytes" in refusal(lambda: jaxcut.read(file))


def test_a_packed_file_is_measured_before_it_is_kept(load, monkeypatch):
    monkeypatch.setattr(file_limits, "MAX_BYTES", 2**25)
    packed = gzip.compress(TEXT.encode() + b"\n" * 2**25, 1)
    assert "limit of 33,554,432 bytes" in refusal(lambda: load(packed))


def test_nesting(load, monkeypatch):
    monkeypatch.setattr(file_limits, "MAX_NESTING", 100)
    assert len(load(objective_file("o41|" * 99 + "v0")).graph.subexprs) == 101
    assert "limit of 100" in refusal(lambda: load(objective_file("o41|" * 102 + "v0")))


def test_a_long_sum_that_is_used_many_times(load, monkeypatch):
    """Each use writes it out, so the model grows with the square of the file."""
    n = 300
    defined = f"V{n} {n} 0|" + "".join(f"{i} 1|" for i in range(n)) + "n0|O0 0"
    text = objective_file(f"o54|{n}" + "".join(f"|o41|o0|v{n}|n{i}" for i in range(n)), n)
    text = text.replace("0 0 0 0 0\nO0 0", "1 0 0 0 0\n" + defined.replace("|", "\n"))
    assert len(load(text).names) == n
    monkeypatch.setattr(file_limits, "MAX_GROWTH", 10_000)
    assert "limit" in refusal(lambda: load(text))


def test_orders_that_would_make_too_large_a_model(tmp_path):
    (file := tmp_path / "orders.txt").write_text("L= 10\nm= 2000\n" + "1 1\n" * 2000)
    assert "limit of 1,000,000" in refusal(lambda: jaxcut.examples.cutting_stock(file))


@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_mutated_files_give_a_result_or_a_clear_error():
    script, count = Path(__file__).parents[1] / "support" / "fuzzing.py", str(TIMES)
    run = subprocess.run([sys.executable, script, f"{count}000"], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr

"""The manual's snippets, the docstrings' examples, the example scripts and the import rules."""

import doctest
import importlib.util
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from importlinter.cli import lint_imports
from matplotlib.image import imread
from reference import evaluate_nodes

import jaxcut

pytestmark = pytest.mark.usefixtures("unoptimised")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
HAS_SCIP = importlib.util.find_spec("pyscipopt") is not None


def test_imports_follow_the_layers():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_docstring_examples():
    modules = [each.name for each in pkgutil.walk_packages(jaxcut.__path__, "jaxcut.")]
    modules = [name for name in modules if HAS_SCIP or "scip" not in name]
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"jaxcut": jaxcut})
        for name in modules
    ]
    failed, attempted = np.sum(results, axis=0)
    assert failed == 0 < attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    snippets = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec("\n".join(each for each in snippets if HAS_SCIP or "pyscipopt" not in each), {})
    links = re.findall(r"\]\(([\w./-]+)[#)]", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_own_tree_brackets_the_minimum(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_tree.py"))
    lower, upper = map(float, re.findall(r"-?[\d.]+", capsys.readouterr().out))
    root = jaxcut.bound(jaxcut.examples.load("polynomial"), effort=0)
    assert root.bound < lower <= upper <= lower + 0.51


def test_batch_example_finds_cuts(capsys):
    runpy.run_path(str(ROOT / "examples" / "batch.py"))
    (root, root_local), (own, own_local) = re.findall(r"(\d+) cuts, (\d+)", capsys.readouterr().out)
    assert int(root) > int(root_local) == 0 and int(own) == int(own_local) > 4096


def test_the_shipped_models_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "write_models.py"), run_name="__main__")
    for name in jaxcut.examples.NAMES:
        models = jaxcut.examples.load(name), jaxcut.read(tmp_path / f"{name}.nl")
        shipped, written = (evaluate_nodes(m, m.upper)[m.objective] for m in models)
        assert models[0].names == models[1].names and shipped == pytest.approx(written)


def test_the_picture_example_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "picture.png")])
    runpy.run_path(str(ROOT / "examples" / "picture.py"), run_name="__main__")
    drawn, shown = map(imread, (tmp_path / "picture.png", ROOT / "docs" / "relaxations.png"))
    assert drawn.shape == shown.shape and np.abs(drawn - shown).mean() < 0.02


def test_the_notebook_runs_at_a_small_size(monkeypatch):
    monkeypatch.setenv("JAXCUT_SMALL", "1")
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=ROOT / "examples")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    before, after = map(float, re.search(r"from (\S+) to (\S+)\n", text).groups())
    assert before < after and re.search(r"[1-9]\d* cuts for 64 points", text)
    assert len({*re.findall(r"nodes to reach (\S+)", text)}) == 1 and "points a second" in text

"""The manual's snippets, the docstrings' examples and the example scripts."""

import doctest
import importlib.util
import pkgutil
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib.image import imread
from reference import evaluate_subexprs

import jaxcut
from jaxcut._cli import main

pytestmark = pytest.mark.usefixtures("unoptimised")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MANUAL = "".join(page.read_text(encoding="utf-8") for page in PAGES)
HAS_SCIP = importlib.util.find_spec("pyscipopt") is not None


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
def test_snippets_run_and_print_what_is_shown(page, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL
    ):
        if HAS_SCIP or "pyscipopt" not in code:
            exec(code, names)
            printed = capsys.readouterr().out
            assert not shown or printed == shown


def test_commands_run(tmp_path, monkeypatch):
    """The others install or time something, so only their scripts and flags are looked for."""
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    for file in ("model.nl", "models/model.nl"):
        shutil.copy(jaxcut.examples.path("polynomial"), file)
    blocks = "".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL))
    commands = [shlex.split(line, comments=True) for line in re.split("\n|&&", blocks) if line]
    own = dict.fromkeys(tuple(words[1:]) for words in commands if words[0] == "jaxcut")
    del own["check",]  # It takes minutes, and has tests of its own.
    assert len(own) > 10 and [words for words in own if main(words)] == []
    for _, script, *words in (each for each in commands if each[0] == "python" and "/" in each[1]):
        folder = (ROOT / script).parent
        source = (ROOT / script).read_text() + "".join(map(Path.read_text, folder.glob("[ir]*.py")))
        assert all(f'"{word}"' in source for word in words if re.match(r"--\w", word)), script


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\(([\w./-]*)(#[\w-]+)?\)", page.read_text("utf-8")):
        target = page.parent / (link or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor[1:] in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_manual_names_the_whole_api_and_the_right_files():
    api, papers = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "papers.md"))
    names = ["branching", "envelopes", "examples", "formulations", "learning", "plot", "pyomo"]
    modules = [importlib.import_module(f"jaxcut.{x}") for x in names + ["scip"] * HAS_SCIP]
    assert [x for module in (jaxcut, *modules) for x in module.__all__ if f"`{x}`" not in api] == []
    assert all((ROOT / "jaxcut" / file).exists() for file in re.findall(r"`(\S+\.py)`", papers))


def test_own_tree_brackets_the_minimum(capsys):
    model = runpy.run_path(str(ROOT / "examples" / "own_tree.py"))["model"]
    lower, upper = map(float, re.findall(r"-?[\d.]+", capsys.readouterr().out))
    solved = jaxcut.solve(model)
    assert len(model.names) == 10 and upper - lower <= 1.1e-4 * abs(upper)
    assert lower - 1e-3 <= solved.objective and solved.bound <= upper + 1e-3


def shown_by(script, capsys):
    file = ROOT / "examples" / script
    assert len(file.read_text().splitlines()) < 100
    runpy.run_path(str(file))
    return [*map(float, re.findall(r"\d[\d.]*", capsys.readouterr().out))]


def test_the_graph_network_learns_to_imitate(capsys):
    _, before, after, widest, _, learned = shown_by("imitate_strong_branching.py", capsys)
    assert after > before + 0.15 and learned < widest


def test_the_derivative_teaches_where_to_cut(capsys):
    middle, learned = shown_by("differentiate_branching.py", capsys)
    assert learned < middle


def test_batch_example_finds_cuts(capsys):
    runpy.run_path(str(ROOT / "examples" / "batch.py"))
    (root, root_local), (own, own_local) = re.findall(r"(\d+) cuts, (\d+)", capsys.readouterr().out)
    assert int(root) > int(root_local) == 0 and int(own) == int(own_local) > 4096


def test_the_shipped_models_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "write_models.py"), run_name="__main__")
    for name in jaxcut.examples.NAMES:
        models = jaxcut.examples.load(name), jaxcut.read(tmp_path / f"{name}.nl")
        shipped, written = (evaluate_subexprs(m, m.upper)[m.objective] for m in models)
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
    assert "The global minimum is proven" in text
    before, after = map(float, re.search(r"from (\S+) to (\S+)\n", text).groups())
    assert before > after + 0.1 and re.search(r"[1-9]\d* cuts for 64 points", text)
    assert len({*re.findall(r"nodes to reach (\S+)", text)}) == 1
    assert "| validity |" in outputs[-1]["data"]["text/markdown"]

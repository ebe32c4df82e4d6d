"""The layout's rules, and the paths at which released names stay."""

import ast
import collections
import graphlib
import importlib
import importlib.util
import pickle
from pathlib import Path

import grimp
import numpy as np
import pytest
from importlinter.cli import lint_imports

import jaxcut
from jaxcut._released import MOVED

ROOT = Path(__file__).parents[1]
FILES = [x.relative_to(ROOT / "jaxcut") for x in (ROOT / "jaxcut").rglob("*.py")]
HAS_SCIP = importlib.util.find_spec("pyscipopt") is not None


def repeated(names):
    return [name for name, count in collections.Counter(names).items() if count > 1]


def test_imports_follow_the_layers():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_modules_import_each_other():
    graph = grimp.build_graph("jaxcut", cache_dir=None)
    order = graphlib.TopologicalSorter(
        {x: graph.find_modules_directly_imported_by(x) - {"jaxcut"} for x in graph.modules}
    )
    assert len([*order.static_order()]) == len(graph.modules)


def test_a_path_without_an_underscore_is_in_the_api():
    api = (ROOT / "docs" / "api.md").read_text("utf-8")
    paths = {x.parent if x.stem == "__init__" else x.with_suffix("") for x in FILES}
    public = {".".join(x.parts) for x in paths if not any(y[0] == "_" for y in x.parts)} - {""}
    assert "envelopes" in public and [name for name in public if f"| `{name}` |" not in api] == []


def test_one_name_means_one_module_and_one_class():
    assert repeated(x.stem.lstrip("_") for x in FILES if x.stem != "__init__") == []
    trees = (ast.parse((ROOT / "jaxcut" / x).read_text("utf-8")) for x in FILES)
    classes = (x for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert repeated(x.name.lstrip("_") for x in classes) == []


def test_the_folders_of_tests_mirror_the_source():
    def folders(root):
        inner = (x.parent.relative_to(root) for x in root.rglob("*.py"))
        return {"/".join(part.lstrip("_") for part in x.parts) for x in inner}

    assert folders(ROOT / "tests") - folders(ROOT / "jaxcut") == {"support"}


@pytest.mark.parametrize("old", [x for x in MOVED if HAS_SCIP or "scip" not in x])
def test_a_released_path_leads_to_the_same_objects(old):
    there, here = (importlib.import_module(f"jaxcut.{x}") for x in (old, MOVED[old]))
    names = [name for name in vars(here) if not name.startswith("_")]
    assert names and all(getattr(there, name) is getattr(here, name) for name in names)


def test_what_the_release_pickled_opens():
    stored = pickle.loads((ROOT / "tests" / "support" / "pickled_996f396.pkl").read_bytes())
    model, bound, solved, program, cuts, policy = stored
    assert jaxcut.solve(model, branching=policy).objective == pytest.approx(solved.objective, 1e-4)
    assert bound.status is jaxcut.Status.CONVERGED and bound.contributions["grid"].added >= 0
    assert jaxcut.bound(model).bound == pytest.approx(bound.bound, 1e-5)
    A, b = cuts.to_scipy()
    y = jaxcut.Separator(model).extend(solved.x)
    assert len(b) and (A @ y <= b).all() and np.shape(program.cost) == y.shape


def test_a_pickled_model_with_arrays_of_format_1_opens():
    model = pickle.loads((ROOT / "tests" / "support" / "traced_format_1.pkl").read_bytes())
    found = [jaxcut.solve(model, bounding=each).objective for each in ("arrays", "device")]
    assert found == pytest.approx([-4, -4], 1e-4)

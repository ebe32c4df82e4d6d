"""The choice between NumPy and JAX, and what a process must import."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from backends import Rough
from zoo import lattice_model, lp_points, polynomial

import jaxcut
import jaxcut._cli
from jaxcut._backend import compiling, jax_ops, numpy_ops
from jaxcut._backend.choice import Meter, Placement
from jaxcut._backend.namespace import xp
from jaxcut._cli import kernel_cache
from jaxcut._cuts import compile_costs
from jaxcut._relax.box_bounds import node_bound

POLYNOMIAL = jaxcut.examples.load("polynomial")


@pytest.fixture
def on_jax(monkeypatch):
    """Says whether any call has run on JAX since it was last asked."""
    seen, plain = [], Placement._on_jax
    monkeypatch.setattr(Placement, "_on_jax", lambda *x: seen.append(True) or plain(*x))
    return lambda: (any(seen), seen.clear())[0]


def python(code, without=(), **settings):
    """Run it in a new process, in which some modules cannot be imported."""
    start = f"import sys; sys.modules.update(dict.fromkeys({list(without)!r}))\n"
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    command = [sys.executable, "-W", "error", "-c", start + code]
    done = subprocess.run(command, env=plain | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_small_work_needs_no_jax(tmp_path):
    python(
        f"""
import contextlib, jaxcut, jaxcut._cli
for words in (["-v"], ["--help"]):
    with contextlib.suppress(SystemExit):
        jaxcut._cli.main(words)
assert "numpy" not in sys.modules
for name in jaxcut._cli.COMMANDS:
    with contextlib.suppress(SystemExit):
        jaxcut._cli.main([name, "--help"])
[getattr(jaxcut, name) for name in jaxcut.__all__]
jaxcut.write(jaxcut.examples.load("tank"), {str(tmp_path / "m.nl")!r})
for name in ("bound", "solve"):
    assert jaxcut._cli.main([name, {str(tmp_path / "m.nl")!r}]) == 0
""",
        without=["jax", "jaxlib"],
    )


@pytest.mark.oldest_jax
def test_kernels_need_no_highs_and_no_arb_and_jax_may_come_late():
    python(
        """
import jaxcut
model = jaxcut.examples.load("monomial")
separator = jaxcut.Separator(model)
cuts = separator(separator.extend([1.5, 1.5, 1.5]) - 0.1)
assert len(cuts) and "jax" not in sys.modules
import jax
assert len(jax.tree.leaves(model)) == 6 and len(jax.tree.leaves(cuts)) == 9
assert jaxcut.node_bound(model, 1, 2).bound <= 1 <= jaxcut.relax(jax.numpy.prod)([1, 1], 1, 2).over
""",
        without=["highspy", "flint"],
    )


def test_each_function_has_a_twin_on_numpy():
    own = {name for name, x in vars(jax_ops).items() if callable(x) and not name.startswith("_")}
    imported = {"Any", "Array", "Callable", "TypeVar"}
    jax_only = {"current_device", "default_device", "precision", "with_tangents"}
    assert {x for x in own - {*numpy_ops.__all__} if not hasattr(np, x)} == imported | jax_only


def test_rough_division_is_off_by_two_ulps():
    x = np.random.default_rng(0).uniform(1, 2, 1000).astype(np.float32)
    ulps = np.asarray(1 / x.view(Rough) - 1 / x.astype(float)) / np.spacing(1 / x)
    assert -2 <= ulps.min() < -1.9 and 1.9 < ulps.max() <= 2


def test_a_meter_pays_once_the_loss_has_caught_up():
    meter = Meter()
    assert [meter.pays("a", 1, 10) for _ in range(4)] == [False, False, True, True]
    assert meter.pays("a", 0, 10) and not meter.pays("b", 2, 10, is_repeated=False)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.oldest_jax
def test_the_choice_follows_the_work_and_changes_no_shape(on_jax, monkeypatch):
    separator = jaxcut.Separator(polynomial(4, 6), ["factorable"])
    y = lp_points(np.random.default_rng(0), separator, np.ones(4), np.full(4, 2), 8)
    first = separator(y)
    assert not on_jax()
    monkeypatch.setattr(
        compile_costs, "ROUND", compile_costs.ROUND._replace(compiling=0.1, per_group=0)
    )
    choices = [(separator(y), on_jax())[1] for _ in range(60)]
    assert choices == sorted(choices) and 10 < sum(choices) < 50
    for got, expected in zip(separator(y).padded, first.padded, strict=True):
        assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(separator(y).efficacy, first.efficacy, 1e-9)
    on_jax()
    with jaxcut.use_backend("numpy"):
        assert len(separator(y)) == len(first) and not on_jax()


@pytest.mark.usefixtures("unoptimised")
def test_a_large_batch_and_a_traced_call_take_jax_at_once(on_jax):
    relaxed = jaxcut.relax(lambda x: x[0] * x[1], "mccormick")
    assert isinstance(relaxed([1, 1], 0, 2).under, jax.Array) and not on_jax()
    assert relaxed(np.ones((10**6, 2)), 0, 2).over[-1] == pytest.approx(2) and on_jax()
    with jaxcut.use_backend("numpy"):
        assert jax.jit(lambda: relaxed([1, 1], 0, 2).over)() == pytest.approx(2, 1e-5) and on_jax()


def test_a_wrong_name_is_refused(monkeypatch, capsys):
    with pytest.raises(ValueError, match="not 'torch'"), jaxcut.use_backend("torch"):
        pass
    monkeypatch.setenv("JAXCUT_BACKEND", "gpu")
    assert jaxcut._cli.main(["bound", "--example", "tank"]) == 2
    assert "JAXCUT_BACKEND must be" in capsys.readouterr().err


def test_the_form_of_a_kernel_follows_the_device_in_force():
    class Card:
        platform = "gpu"

    assert xp.on_cpu()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax_ops, "default_device", Card)
        assert not xp.on_cpu()
    place = Placement.of(jax.device_put(np.ones(2), jax.devices()[-1]))
    assert place == (False, jax.devices()[-1], False)


@pytest.mark.parametrize("bounding", ["highs", "device"])
def test_a_search_with_xlas_real_optimiser(bounding):
    model, _, values = lattice_model(0)
    with jaxcut.use_backend("jax"):
        result = jaxcut.solve(model, bounding=bounding, gap=0)
    assert result.status == "optimal" and result.bound <= values.min() == result.objective


def test_a_search_may_change_over_in_the_middle(on_jax, monkeypatch):
    """The cuts of both back ends meet in one LP, which the exact checker takes."""
    monkeypatch.setattr(
        compile_costs, "ROUND", compile_costs.ROUND._replace(compiling=0.15, per_group=0)
    )
    rounds = []
    result = jaxcut.bound(POLYNOMIAL, on_round=lambda _: rounds.append(on_jax()), verify=True)
    assert not any(rounds[:4]) and any(rounds)
    assert (result.status, result.verification.failures) == ("converged", ())
    monkeypatch.setattr(node_bound, "COMPILING", 0.4)
    solved = jaxcut.solve(POLYNOMIAL)
    assert on_jax() and solved.status == "optimal" and solved.bound <= result.objective


@pytest.mark.usefixtures("unoptimised")
def test_programs_are_dropped_beyond_a_limit(monkeypatch):
    traced = []
    kernel = compiling.compiled()(lambda x: traced.append(len(x)) or x)
    monkeypatch.setattr(compiling, "MAX_PROGRAMS", 2)
    monkeypatch.setattr(compiling, "_KERNELS", set())
    monkeypatch.setattr(compiling._Kernel, "programs", 0)
    for size in (2, 2, 3, 2, 4, 2, 2):
        with Placement().running(pays=True):
            kernel(np.zeros(size))
    assert traced == [2, 3, 4, 2]


def test_the_command_keeps_its_kernels_and_mends_a_damaged_one(tmp_path):
    def bound():
        words = ["bound", "--example", "monomial", "--json", "--cuts", "factorable"]
        code = f"import jaxcut._cli; jaxcut._cli.main({words})"
        settings = {"JAXCUT_BACKEND": "jax", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        done = python(code, XDG_CACHE_HOME=str(tmp_path), **settings)
        assert kernel_cache.NOTICE in done.stderr and "Warning" not in done.stderr
        return json.loads(done.stdout)["bound"]

    first, folder = bound(), tmp_path / "jaxcut" / "kernels"
    entries = list(folder.glob("*-cache"))
    assert entries and folder.stat().st_mode & 0o077 == 0
    entries[0].write_bytes(b"damaged")
    assert bound() == first and entries[0].stat().st_size > 100


@pytest.mark.oldest_jax
def test_a_cache_that_others_can_write_is_not_used(tmp_path):
    (folder := tmp_path / "jaxcut" / "kernels").mkdir(parents=True)
    code = (
        "import jax, jaxcut._cli.kernel_cache as own; own.prepare(); values = jax.config.values\n"
    )
    code += "print(values['jax_compilation_cache_dir'], values['jax_compilation_cache_max_size'])"
    for mode, expected in ((0o777, "None -1"), (0o755, f"{folder} {kernel_cache.CACHE_BYTES}")):
        folder.chmod(mode)
        assert python(code, XDG_CACHE_HOME=str(tmp_path)).stdout.strip() == expected


@pytest.mark.oldest_jax
def test_a_call_knows_whether_it_is_inside_jit():
    seen = []

    def function(x):
        seen.append(Placement.of().is_traced)
        return x

    inside = (
        jax.jit(function),
        jax.checkpoint(lambda x: function(x)),
        jax.jit(jax.vmap(jax.grad(function))),
    )
    for each in (function, jax.vmap(jax.grad(function)), *inside):
        each(np.ones(2))
    assert seen == [False, False, True, True, True]

"""Every jitted kernel lowers for CUDA, in the form that a GPU gets, with no host callback."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from modes import IS_LONG
from zoo import lp_points, polynomial, random_model

import jaxcut
from jaxcut._backend import chunks, jax_ops
from jaxcut._backend.outward import Interval
from jaxcut._cuts import first_lp, winners
from jaxcut._cuts.families.factorable import McCormickProducts
from jaxcut._model.model import arrays_of
from jaxcut._relax.box_bounds.node_bound import method_of
from jaxcut._search.arrays import dives
from jaxcut._search.nodes import deciders
from jaxcut._search.tree import batched_bounding
from jaxcut.branching import blamed
from jaxcut.formulations import _facets
from jaxcut.learning._networks import first_weights


@pytest.fixture
def as_on_gpu(monkeypatch):
    def switch():
        monkeypatch.setattr(jax_ops, "on_cpu", lambda: False)
        jax.clear_caches()

    with jaxcut.use_backend("jax"):
        yield switch
    jax.clear_caches()


def bare_kernels(u, a):
    lifted = jaxcut.envelopes.lift(u, a)
    return (
        jaxcut.composite_cut(lambda f: f[0] * f[1], u, a, side="under"),
        jaxcut.composite_cut(lambda f: jnp.exp(f[0] + f[1]), u, a),
        jaxcut.envelopes.staircase(lambda f: f[0] * f[1], lifted, a),
        jaxcut.envelopes.vertex_cut(lambda f: f[0] * f[1], u, a),
        jaxcut.envelopes.transport(lambda f: f[0], [jaxcut.envelopes.marginal(u[0], a[0])]),
    )


def hull_kernels(u):
    (x, y), n, kernels = u, u.shape[1], jaxcut.envelopes
    return (
        kernels.covering_cut(x, y, 3, x_bounds=(0, 4), integer=True),
        kernels.integer_covering_cut(x, y, n**3),
        kernels.polynomial_covering_cut(u.swapaxes(0, 1), np.full((n, 2), 2), 3, b=1),
        kernels.orthogonal_cut(u, jnp.sqrt, jnp.negative, jnp.sqrt),
        kernels.split_cut(x, np.eye(n), y, np.ones(n), (0, 1)),
        kernels.covering_minimum(x, y, 3),
        kernels.product_cut(x, y, x + y, (0, 1), (0, 1), (0.2, 0.7)),
    )


def relaxations(x, lower, upper):
    def f(x):
        return jnp.tanh(x[0] + x[1]) * x[2] ** 2

    plain = jaxcut.relax(f, "mccormick")
    in_box = jax.grad(lambda upper: plain(x, lower, upper).under.sum())(upper)
    bounded = jaxcut.relax(lambda x: jnp.log(x[0] * x[1] - 1), "mccormick")(x, lower, upper)
    return (
        plain(x, lower, upper),
        in_box,
        bounded,
        jaxcut.relax(f, "transport", nodes=5)(x, lower, upper),
    )


def node_kernels(model, lower, upper):
    box, method = (lower.T, upper.T), method_of(model).of(model, len(lower), lower.dtype)
    found = batched_bounding._bounded(method, *box, lower.T[:1])
    rest = (
        batched_bounding._violation(method, *box, found.point, found.evidence),
        batched_bounding._slopes(method, *box),
    )
    return jaxcut.node_bound(model, lower, upper), found, rest


def array_kernels(function, lower, upper):
    one, boxes = jnp.ones((1, 1), lower.dtype), jnp.stack([lower, upper], 1)
    sides, number = jnp.stack([-one, one]), one[0, 0]
    task = dives.ArrayTask(function, sides, sides, one > 1, boxes[0])
    pile = dives.Pile(boxes, upper[:, 0], 1, 0, number, lower[0], number, lower[0], number)
    found, decider = dives.expanded(None, task, boxes, number), deciders.decider_of(blamed)
    nodes = task.nodes(found.own, number, lower[0])
    branch = deciders._decided(decider, nodes.own, nodes.tree)
    return found, branch, dives.dived(None, 4, task, decider, pile, number, 8)


def learning_kernels(model, lower):
    environment = jaxcut.learning.Environment(jaxcut.learning.graph_features, children=4)
    policy = jaxcut.learning.Policy(first_weights(np.random.default_rng(0)))

    def first_step(lower):
        state = environment.reset(dataclasses.replace(model, lower=lower))[0]
        return environment.step(state, policy.branch(state.node))

    return jax.vmap(first_step)(lower)


def looped_fit(x):
    path = jax.lax.scan(lambda y, t: (y * x[0] + t, y), x[1], np.arange(5.0))[1]
    return jnp.sort(jnp.tanh(np.eye(5) @ path))[2] ** 2 + path.max()


@pytest.mark.usefixtures("unoptimised")
def test_every_kernel_lowers_for_cuda(as_on_gpu):
    model = random_model(0)
    separator = jaxcut.Separator(model, selection="float32")
    small = jaxcut.trace(
        None, model.lower, model.upper, [lambda x: (x[0] + x[1]) ** 2 * x[2] * x[3]]
    )
    others = jaxcut.Separator(small, ["transport", "outer"], nodes=2)
    in_variables = jaxcut.Separator(small, "factorable", columns="variables")
    rows = [lambda x: 3 - x[0] * x[1] - x[2] * x[3], lambda x: 3 - x[0] ** 2 * x[1] - 2 * x[4]]
    rows += [lambda x: x[1] + x[2] - 5, lambda x: x[0] ** 2 / x[3] - 5]
    covers = jaxcut.trace(None, np.zeros(5), 4, rows, integer=True)
    covers = jaxcut.Separator(covers, ["covering", "split", "rlt", "signomial"])
    pairs = jaxcut.examples.load("polynomial")
    products = jaxcut.Separator(small, "factorable")._engine.groups
    products = next(terms for terms, *_ in products if isinstance(terms, McCormickProducts))
    arrays = arrays_of(jaxcut.trace(looped_fit, model.lower, model.upper, [jnp.sum]))
    as_on_gpu()

    def everything(x, lower, upper, few, many):
        extended = separator.extend(x)
        cuts = separator(extended, lower, upper, max_cuts=4)
        bare = [bare_kernels(u, u[..., :1]) for u in (few, many)]
        bare += [others(others.extend(x)[0]).padded, in_variables(x).padded]
        bare += [relaxations(x, lower, upper), hull_kernels(few), hull_kernels(many)]
        bare += [covers(covers.extend(x), lower, upper).padded]
        y = jnp.zeros((256, 4), x.dtype)
        bare += [jaxcut.envelopes.lovasz(sum, few)]
        bare += [node_kernels(x, lower, upper) for x in (small, pairs)]
        bare += [_facets._supports(jnp.ones((2, 3, 2, 4, 1), x.dtype), few[0, :, :4, None])]
        own = Interval(few[0, :3, :, None], few[1, :3, :, None])
        bare += [first_lp.seeded(products.support, (0, 6), products.prepare(own, own), own)]
        bare += [array_kernels(arrays, lower, upper), learning_kernels(small, lower)]
        bare += [chunks.on_device(jnp.negative, [x], 5)]
        columns, places = jnp.zeros((3, 8, 1), "i4"), jnp.zeros((2, 4), "i4")
        bare += [winners._cut(products.support, own, columns, y, Interval(y, y), *places)]
        return cuts.padded, separator.violations(extended), bare

    source = "".join(file.read_text() for file in Path(jaxcut.__file__).parent.rglob("*.py"))
    kernels = re.findall(r"(?m)^@compiled.*\ndef (\w+)", source)
    assert len(kernels) > 15
    for dtype in (np.float32, np.float64)[: 2 if IS_LONG else 1]:
        shapes = [(16, len(model.names))] * 3 + [(2, 5, 8), (2, 40, 8)]
        with jax.enable_x64(dtype == np.float64):
            export = jax.export.export(jax.jit(everything), platforms=["cuda"])
            text = export(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)).mlir_module()
        assert "callback" not in text and ("f64" in text) == (dtype == np.float64)
        assert [name for name in kernels if f"jit({name})" not in text] == []


def test_the_gpu_forms_of_a_round_a_relaxation_and_a_node(as_on_gpu, unoptimised):
    """JAXCUT_SEEDS adds a box for each point, and the composite rules."""
    model, rng = jaxcut.examples.load("monomial"), np.random.default_rng(0)
    x, ends = rng.uniform(1.3, 1.7, (5, 3)), rng.uniform(0, 0.3, (2, 5, 3))
    box = x - ends[0], x + ends[1]

    def results():
        separator = jaxcut.Separator(model)
        points = separator.extend(x) * np.where(np.arange(len(separator.names)) < 3, 1, 0.97)
        A, b = separator(points, *(box if IS_LONG else ())).to_scipy()
        method = "composite" if IS_LONG else "mccormick"
        relaxed = jaxcut.relax(lambda x: x[0] ** 2 * x[1] * x[2], method)(x, *box)
        return A.toarray(), b, *relaxed, jaxcut.node_bound(model, *box, rounds=1).bound

    with jaxcut.use_backend("numpy"):
        on_cpu = results()
    as_on_gpu()
    for got, expected in zip(results(), on_cpu, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-12)
        assert np.isfinite(got).all() and got.any()


def test_the_gpu_form_gives_the_same_cuts(x64, as_on_gpu):
    """The batch is large enough for a CPU to take it in tiles."""
    u = np.random.default_rng(0).random((2, 5, 140_001))
    a = np.linspace(0, 1, 5)[:, None]
    on_cpu = jaxcut.composite_cut(lambda f: f[0] * f[1], u, a)
    as_on_gpu()
    for got, expected in zip(
        jaxcut.composite_cut(lambda f: f[0] * f[1], u, a), on_cpu, strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=1e-12)


def test_a_round_on_an_accelerator_is_one_program_and_stays_there(as_on_gpu, unoptimised, caplog):
    model, rng = polynomial(8, 24), np.random.default_rng(0)
    separator = jaxcut.Separator(model, ["factorable"], columns="factorable")
    with jaxcut.use_backend("numpy"):
        y = lp_points(rng, separator, model.lower, model.upper, 11).astype(np.float32)
        lower = rng.uniform(1, 1.4, (11, 8)).astype(np.float32)
        expected = separator(y, lower, max_cuts=4)
        A, b = expected.to_scipy()
    as_on_gpu()
    on_device = jnp.asarray(y), jnp.asarray(lower)
    with caplog.at_level("INFO", "jaxcut.compiling"):
        cuts = separator(*on_device, max_cuts=4)
    assert {x.args[0] for x in caplog.records} == {"_round", "_chunk", "_first"}
    assert isinstance(cuts.padded.side, jax.Array) and cuts.padded.side.dtype == np.float64
    for own in (cuts, separator(y, lower, max_cuts=4)):
        np.testing.assert_allclose(own.to_scipy()[0].toarray(), A.toarray(), atol=1e-12)
        np.testing.assert_allclose(own.to_scipy()[1], b, atol=1e-12)
    with pytest.raises(ValueError, match="point 3 is not finite"):
        separator(on_device[0].at[3, 1].set(np.nan), on_device[1], max_cuts=4).to_scipy()

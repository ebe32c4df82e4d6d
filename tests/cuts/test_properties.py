"""Every family's cuts on drawn models, put to the exact checker in float64 and in float32."""

import collections
import itertools

import numpy as np
import pytest
import scipy.sparse
from backends import everywhere, is_numpy, running, skip_compiling
from drawing import (
    SMALL,
    curved_models,
    examples,
    part_of,
    parts_of_examples,
    polynomial_models,
    ring,
    seeds,
)
from hypothesis import given
from hypothesis import strategies as st
from modes import IS_LONG

import jaxcut
from jaxcut._backend.choice import on_host
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval, rounded
from jaxcut._backend.padding import padded
from jaxcut._cuts.batches import POINTS
from jaxcut._cuts.cleaning import to_matrix
from jaxcut._cuts.families import AT_POINTS, FAMILIES, FROM_LP
from jaxcut._search.points.incumbents import Incumbents
from jaxcut._search.region import MAX_CUTS
from jaxcut._search.root import passes, verify_bound
from jaxcut._search.root.cut_loop import CutLoop
from jaxcut._verify import row_tests, worst_points
from jaxcut._verify.true_values import Evaluator

EVERY = {*AT_POINTS}
# These only add columns and first rows, which the others then cut.
LIFTS = {name for name in EVERY if not FAMILIES[name].find}
ON_CURVES = {"factorable", "composite", "grid", "transport", "outer"}
NO_TERMS = "these families found no cut: give tests/support/drawing.py a term that they look for"
BATCHES = 128 if IS_LONG else 2


@pytest.fixture
def tally(request, capsys):
    """The distinct rows that were evaluated exactly, by family. The long mode counts them."""
    seen = collections.defaultdict(set)
    yield seen
    if IS_LONG:
        with capsys.disabled():
            print(f"\n{request.node.name}:", {name: len(seen[name]) for name in sorted(seen)})


def check(engine, space, A, b, families, hints, tally):
    findings = row_tests.tested(space, A, b, verify_bound.is_local(engine, families), hints)
    for row, excess, x in findings.failures:
        terms = {engine.names[i]: float(A[row, i]) for i in A[[row]].indices}
        pytest.fail(f"the {families[row]} row {terms} <= {b[row]} fails by {excess} at {x}")
    kinds = np.where(findings.points > 0, families, "without a point").tolist()
    for kind, (i, j), side in zip(kinds, itertools.pairwise(A.indptr), b, strict=True):
        tally[kind].add(hash((A.data[i:j].tobytes(), side)))


def near(witness, box, integer, rng, count=64):
    """The witness, and points of the box that differ from it in a few variables."""
    x = worst_points.drawn(rng, box, integer, count).T
    return np.where(rng.random(x.shape) < np.linspace(0, 0.8, count)[:, None], x, witness)


@np.errstate(all="ignore")
def lp_points(space, hints, rng, count):
    """Mixtures of true points, with some columns moved by little or by much."""
    true = Evaluator(space.subexprs).roughly(range(len(space.subexprs)), hints.T)[space.columns].T
    true = np.where(np.isfinite(true), true, np.nan_to_num(true[0]))
    p, q = true[rng.integers(len(true), size=(2, count))]
    y = p + rng.uniform(0, 1, (count, 1)) * (q - p)
    size = np.where(rng.random(y.shape) < 0.7, np.abs(y) + np.abs(q - p), 1)
    y += size * rng.normal(size=y.shape) * rng.choice([0, 0, 1e-4, 0.1, 1, 30], y.shape)
    inside = np.clip(y, *space.bounds[:, space.columns])
    return np.where(rng.random((count, 1)) < 0.5, inside, y).clip(-1e30, 1e30)


def distinct_cuts(engine, own, prepared, points):
    """All violated rows of the groups' kernels. Ranking them would compile for each model.

    Every other chunk is normalised, as for users, and the rest are as a search takes them.
    """
    for k, chunk in enumerate(points.reshape(-1, POINTS, points.shape[1])):
        y = xp.asarray(padded(chunk, engine.size, 0)[..., 0].T, own.bounds.lower.dtype)
        for found, family in on_host(engine.candidates(own, prepared, y, MAX_CUTS, k % 2 == 1)):
            columns, coefficients, side, efficacy = found
            assert side.dtype == y.dtype
            term, point = np.nonzero(efficacy > 0)
            columns = columns[:, term, point % columns.shape[2]]
            yield family, np.c_[columns.T, coefficients[:, term, point].T, side[term, point]]


def check_cuts(drawn, families, dtype, is_root, seed, tally):
    model, rng = drawn.model, np.random.default_rng(seed)
    separator = jaxcut.Separator(model, families, nodes=7)
    engine, box = separator._engine, np.array([model.lower, model.upper]) if is_root else drawn.box
    with running(dtype):
        given = Interval(padded(box[0], engine.size, -np.inf), padded(box[1], engine.size, np.inf))
        own, prepared = engine.prepare(xp.to_device(rounded(given, np.dtype(dtype))), anew=True)
        bounds, frame = (np.array(each, float)[..., 0] for each in (own.bounds, own.frame))
        root = np.array(engine.root) if dtype == np.float32 else frame
        space = verify_bound.space_of(engine, bounds, box, root)
        hints = near(drawn.witness, box, model.integer, rng)
        if own.empty[0]:
            nothing = scipy.sparse.csr_array((1, len(engine.names)))
            return check(engine, space, nothing, -np.ones(1), ["emptiness"], hints, tally)
        groups = collections.defaultdict(list)
        points = lp_points(space, hints, rng, BATCHES * POINTS)
        for family, cuts in distinct_cuts(engine, own, prepared, points):
            groups[separator.families[family], cuts.shape[1] // 2].append(cuts)
        parts = []
        if dtype == np.float64:
            parts.append(verify_bound.inequalities(engine.linear_program(own, prepared), []))
    for (family, width), found in groups.items():
        columns, coefficients, b = np.hsplit(np.unique(np.vstack(found), axis=0), [width, -1])
        parts.append(
            (to_matrix(columns, coefficients, len(engine.names)), b[:, 0], [family] * len(b))
        )
    if parts:
        A, b, kinds = zip(*parts, strict=True)
        A, b = scipy.sparse.vstack(A, format="csr"), np.concatenate(b)
        check(engine, space, A, b, [*itertools.chain(*kinds)], hints, tally)
    return None


def check_families(models, count, families, dtype, tally):
    @examples(count)
    @given(models, st.booleans(), seeds)
    def holds(drawn, is_root, seed):
        check_cuts(drawn, sorted(families), dtype, is_root, seed, tally)

    holds()


@everywhere
def test_cuts_of_every_operator(dtype, tally):
    skip_compiling(dtype == np.float32)
    families = ON_CURVES if IS_LONG or is_numpy() else {"factorable"}
    check_families(curved_models(), 4, families, dtype, tally)
    assert tally.keys() >= families


@everywhere
def test_cuts_of_every_family(dtype, tally):
    families = EVERY if IS_LONG or is_numpy() or dtype == np.float64 else {"factorable", "grid"}
    check_families(polynomial_models(), 8, families, dtype, tally)
    if unseen := families - LIFTS - tally.keys():
        check_families(curved_models(), 8, unseen, dtype, tally)
    assert families - LIFTS - tally.keys() == set(), NO_TERMS


@pytest.mark.usefixtures("unoptimised")
def test_cuts_that_need_an_lp(monkeypatch, tally):
    """Without incumbents there is no cutoff, so every cut must hold at every feasible point."""
    for name in ("look", "try_rounding"):
        monkeypatch.setattr(Incumbents, name, lambda *_: None)
    monkeypatch.setattr(passes, "SLOW_SHARE", 2)
    made, plain = collections.defaultdict(list), CutLoop._cuts

    def recorded(self, *arguments):
        found = plain(self, *arguments)
        made[self.region].append((found, np.array(self.pool._families)[found.family]))
        return found

    monkeypatch.setattr(CutLoop, "_cuts", recorded)

    def holds(drawn, seed):
        made.clear()
        model = drawn.model
        result = jaxcut.bound(model, effort=0.3, verify=True)
        assert result.verification.failures == ()
        box = np.array([model.lower, model.upper])
        hints = near(drawn.witness, box, model.integer, np.random.default_rng(seed))
        for region, every in made.items():
            found, families = zip(*every, strict=True)
            A = scipy.sparse.vstack([each.A for each in found], format="csr")
            b, families = np.concatenate([each.b for each in found]), np.concatenate(families)
            space = verify_bound.space_of(region.engine, region.box)
            check(region.engine, space, A, b, families.tolist(), hints, tally)

    for name in SMALL:
        holds(part_of(name, 0, 1), 0)
    holds(ring(), 0)
    if IS_LONG:
        examples(20)(given(polynomial_models() | parts_of_examples(), seeds)(holds))()
    for models in (polynomial_models(), curved_models()):
        if {*FROM_LP} - tally.keys():
            examples(4)(given(models, seeds)(holds))()
    assert {*FROM_LP} - tally.keys() == set(), NO_TERMS


@examples(2)
@given(polynomial_models() | curved_models())
def test_no_bound_is_refuted(drawn):
    result = jaxcut.bound(drawn.model, effort=0.3, verify=True)
    assert result.verification.failures == ()

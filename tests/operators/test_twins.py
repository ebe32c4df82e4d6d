"""The rules that exist twice, for speed, give the same intervals and envelopes."""

import numpy as np
import pytest
from curves import KINDS, cases

from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.outward import Interval
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM
from jaxcut._operators import bivariate, intervals, univariate
from jaxcut._operators.fast_bivariate import Known
from jaxcut._operators.fast_curves import Curve
from jaxcut._operators.table import CODES
from jaxcut._relax import mccormick


def fast(key, weights, *operands):
    """The lower and upper ends, and the two envelopes, from each operand's ends and value."""
    known = [Known((lower, -upper), (x, -x)) for lower, x, upper in operands]
    floors, (under, over) = mccormick.relaxed(key, np.array(weights, float), known[0], known[-1])
    return np.array(np.broadcast_arrays(floors[0], -floors[1], under.value, -over.value))


@pytest.fixture(scope="module")
@on_numpy()
def general():
    """The same four, for every operator."""
    curves, lower, upper, x, *_ = cases(np.float64)
    on, both = univariate.envelopes(curves, lower, upper)
    found = [*intervals.image(curves, Interval(lower, upper))]
    for sign in (np.ones_like(lower), -np.ones_like(lower)):
        line = univariate.line_at(curves, on, sign, both.side(sign), x)
        constant = univariate.intercept(curves, on, sign, line.slope, line.point)
        found.append(sign * (constant + line.slope * x))
    return np.array(np.broadcast_arrays(*found))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@on_numpy()
def test_univariate_rules_agree(general, kind):
    case, i = cases(np.float64), KINDS.index(kind)
    own = fast(
        Curve.of(CODES[kind[0]], kind[1]), [kind[1]], (case.lower[i], case.x[:, i], case.upper[i])
    )
    size = np.abs(general[:2, 0, i]).max(0)
    is_tame = (
        case.defined[:, i].all(0)
        & (size < 1e6)
        & (np.abs([case.lower[i], case.upper[i]]).max(0) < 100)
    )
    assert is_tame.sum() >= 3
    # At an end, a tangent may be vertical. Each version then takes its own a little inside.
    distance = np.abs(own - general[:, :, i])[:, 2:27, is_tame]
    assert (distance <= 1e-8 * (1 + size[is_tame])).all()


@pytest.mark.parametrize("kind", [SUM, PRODUCT, MAXIMUM])
@on_numpy()
def test_bivariate_rules_agree(kind):
    p, q = np.sort(np.random.default_rng(0).normal(size=(2, 3, 2000)), 1)
    rule = {SUM: intervals.add, PRODUCT: intervals.multiply, MAXIMUM: intervals.maximum}[kind]
    expected = [*rule(Interval(*p[::2]), Interval(*q[::2]))]
    for sign in (np.array(1.0), np.array(-1.0)):
        planes = bivariate.mccormick if kind == PRODUCT else bivariate.maximum
        on_p, on_q, constant = bivariate.higher(planes, p[::2], q[::2], sign, p[1], q[1])
        expected.append(
            p[1] + q[1] if kind == SUM else sign * (constant + on_p * p[1] + on_q * q[1])
        )
    np.testing.assert_allclose(fast(kind, [1, 1], p, q), expected, atol=1e-12)

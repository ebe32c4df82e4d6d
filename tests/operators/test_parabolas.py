"""Each array operator's image, parabola and chord, against Arb."""

import numpy as np
import pytest
from backends import on_both, run, skip_compiling
from flint import arb

from jaxcut._operators.array_table import ARRAY_OPERATORS
from jaxcut._operators.parabolas import parabola
from jaxcut._verify import exact_numbers

POWERS = [("power", p) for p in (3, 4, -1, -2, 0.5, -0.5, 1.5, 2.5, 7.3, 20)]
CURVES = [*POWERS, *((name, 0) for name in ARRAY_OPERATORS if name not in ("power", "abs"))]
ONLY_ARRAYS = "sigmoid", "erfc", "cbrt", "lgamma", "sinc"


def intervals(rng, count):
    """Around the places where operators bend, vanish or end, and far out."""
    centres = rng.choice([0, 0, 1, -1, 1.46, 2, np.pi / 2], count)
    centres = centres + rng.normal(size=count) * 10 ** rng.uniform(-4, 1.5, count)
    radii = 10 ** rng.uniform(-9, 0.7, count)
    radii = np.where(rng.random(count) < 0.6, 10 ** rng.uniform(-2, 0.7, count), radii)
    lower = np.where(rng.random(count) < 0.1, 0, centres - radii)
    return lower.astype(np.float32), (lower + 2 * radii).astype(np.float32)


@on_both
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("name", "exponent"), CURVES)
def test_the_operator_lies_within_what_is_claimed(name, exponent, dtype):
    skip_compiling(name not in ONLY_ARRAYS)
    operator, rng = ARRAY_OPERATORS[name], np.random.default_rng(0)
    lower, upper = intervals(rng, 200)
    found = run(lambda *ends: parabola(operator, exponent, *ends), dtype, lower, upper)
    fits = zip(*(np.broadcast_to(x, lower.shape).tolist() for x in found), strict=True)
    domain, eps, tight = operator.shape(float(exponent))[:2], float(np.finfo(dtype).eps), 0
    with exact_numbers.precision():
        for first, last, fit in zip(
            lower.tolist(), upper.tolist(), map(found._make, fits), strict=True
        ):
            tight += fit.error < 0.05 * (fit.most - fit.least)
            for x in np.clip(np.linspace(first, last, 10), *domain).tolist():
                y = (
                    exact_numbers.power(arb(x), float(exponent))
                    if exponent
                    else exact_numbers.function(name, arb(x))
                )
                if not (y := arb(y)).is_finite():
                    continue
                assert not (y < fit.least or y > fit.most)
                step, noise = arb(x) - fit.middle, 8 * eps * fit.size
                assert (
                    not abs(y - fit.value - (fit.slope + fit.bend * step) * step)
                    > fit.error + noise
                )
                off = y - fit.value - fit.chord * step
                assert not (off < fit.below - noise or off > fit.above + noise)
    assert tight > 8

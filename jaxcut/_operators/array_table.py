"""The operators of array programs: those of the table, and some that a graph of scalars lacks.

For these, `slack` also bounds the absolute error of the value.
"""

import math

from jaxcut._backend.namespace import xp
from jaxcut._operators.entry import Operator, entry
from jaxcut._operators.table import CODES, OPERATORS

PI = math.pi

# fmt: off
_MORE = (
    entry("sigmoid", lambda x: xp.sigmoid(x), lambda x: xp.sigmoid(x) * xp.sigmoid(-x), None,
          least=0, greatest=1, right=-1, jax="logistic",
          third=lambda x, y, _: xp.minimum(xp.minimum(y.most, 1.000001 - y.least), 0.125),
          exact=lambda m, x: 1 / (1 + m.exp(-x))),
    entry("erfc", lambda x: xp.erfc(x), lambda x: -2 / math.sqrt(PI) * xp.exp(-x * x), None,
          least=0, greatest=2, left=-1, ulps=64, third=OPERATORS[CODES["erf"]].third),
    entry("cbrt", lambda x: xp.cbrt(x), lambda x: 1 / (3 * xp.cbrt(x) ** 2), None, right=-1,
          third=lambda x, y, _: 10 / 27 / y.least**8,
          exact=lambda m, x: m.root(x, 3) if x > 0 else -m.root(-x, 3) if x < 0 else x),
    entry("lgamma", lambda x: xp.gammaln(xp.abs(x)), lambda x: xp.digamma(x), None, lower=0,
          least=-0.12148629053584962, trough=1.4616321449683623, ulps=64, slack=256,
          third=lambda x, y, _: (1 + 2 / x.least) / x.least**2),
    # It is the mean of cos(π x s) for s from 0 to 1. Its curvature changes without a period.
    entry("sinc", lambda x: xp.sinc(x), lambda x: x * math.nan, None, least=-0.2173, greatest=1,
          left=0, right=0, slack=16, third=lambda x, y, _: PI**3 / 4,
          exact=lambda m, x: m.sinc_pi(x)),
)
# fmt: on
ARRAY_OPERATORS: dict[str, Operator] = {x.name: x for x in (*OPERATORS, *_MORE)}

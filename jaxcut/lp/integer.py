"""A good point of a linear program with its integers. Nothing about it is proven."""

import time

import numpy as np
from jaxtyping import Float

from jaxcut.lp.highs import Highs, Options
from jaxcut.lp.program import LinearProgram
from jaxcut.lp.scaling import Scaling

# A limit on nodes, unlike one on time, gives the same point in every run.
QUICK: Options = {"mip_max_nodes": 20, "mip_rel_gap": 1e-3, "mip_allow_restart": False}
# HiGHS cannot be told to limit the work at its first node. So larger programs are left alone, and
# it gets this many seconds, which a small one all but never needs.
MAX_ENTRIES, SECONDS = 20_000, 10.0


def integer_point(
    program: LinearProgram, deadline: float
) -> tuple[Float[np.ndarray, " columns"] | None, int]:
    """The best point that HiGHS soon finds for a minimisation, and the work that this took."""
    if program.A.nnz > MAX_ENTRIES:
        return None, 0
    unscaled = Scaling(np.zeros(len(program.cost)), np.ones(len(program.cost)))
    highs = Highs(program, lambda _: unscaled, QUICK)
    highs.require_whole(program.integer)
    return highs.run(min(deadline, time.monotonic() + SECONDS)).point, highs.work

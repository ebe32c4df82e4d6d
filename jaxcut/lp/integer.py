"""A good point of a linear program with its integers. Nothing about it is proven."""

import numpy as np
from jaxtyping import Float

from jaxcut.lp.highs import Highs, Options
from jaxcut.lp.program import LinearProgram
from jaxcut.lp.scaling import Scaling

# A limit on nodes, unlike one on time, gives the same point in every run.
QUICK: Options = {"mip_max_nodes": 20, "mip_rel_gap": 1e-3, "mip_allow_restart": False}


def integer_point(
    program: LinearProgram, deadline: float
) -> tuple[Float[np.ndarray, " columns"] | None, int]:
    """The best point that HiGHS soon finds for a minimisation, and the work that this took."""
    unscaled = Scaling(np.zeros(len(program.cost)), np.ones(len(program.cost)))
    highs = Highs(program, lambda _: unscaled, QUICK)
    highs.require_whole(program.integer)
    return highs.run(deadline).point, highs.work

"""Small models, and the solved first LP of each."""

import math

import jaxcut
from jaxcut._cuts.separator import Widened
from jaxcut._lp.solver import LpSolver
from jaxcut._search import budget
from jaxcut._search.region import Region


def model_of(objective, *box, rows=lambda *_: (), integer=False, sense="min"):
    """`integer` is True for all variables, or the places of some."""
    builder, whole = jaxcut.ModelBuilder(), range(len(box)) if integer is True else integer or ()
    x = [builder.variable(None, *pair, integer=k in whole) for k, pair in enumerate(box)]
    for row in rows(*x):
        builder.constrain(row)
    (builder.minimize if sense == "min" else builder.maximize)(objective(*x))
    return builder.build()


def solved(model):
    region = Region.of(Widened(None, model, "factorable"))
    solver = LpSolver(region.program)
    return region, solver, solver.solve().point, budget.Budget(math.inf)

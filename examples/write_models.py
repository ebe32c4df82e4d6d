"""State the models of `jaxcut.examples` in Pyomo, and write them as .nl files with names.

python examples/write_models.py FOLDER
"""

import math
import sys
from pathlib import Path

import pyomo.environ as pyo


def variables(model, **bounds):
    for name, pair in bounds.items():
        model.add_component(name, pyo.Var(bounds=pair))
    return [model.component(name) for name in bounds]


def camel(model):
    x, y = variables(model, x=(-3, 3), y=(-2, 2))
    model.height = pyo.Objective(
        expr=4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    )


def monomial(model):
    x1, x2, x3 = variables(model, x1=(1, 2), x2=(1, 2), x3=(1, 2))
    model.value = pyo.Objective(expr=x1**2 * x2**2 * x3**2)


def polynomial(model):
    a, b, c, d, e = variables(model, **dict.fromkeys("abcde", (1, 2)))
    ring = a**2 * b**3 + 2 * b**2 * c**2 + c**4 * d**2 + 1.5 * d**3 * e**2 + e**3 * a**3
    chords = a**4 * c**2 + 2 * b**4 * d**3 + c**3 * e**4
    linear = 70 * a + 120 * b + 110 * c + 130 * d + 90 * e
    model.cost = pyo.Objective(expr=ring + chords - linear)


def tank(model):
    radius, height = variables(model, radius=(0.5, 3), height=(1, 6))
    model.tanks = pyo.Var(bounds=(1, 4), domain=pyo.Integers)
    volume = math.pi * radius**2 * height
    steel = 2 * math.pi * radius * (radius + height)
    model.budget = pyo.Constraint(expr=model.tanks * (steel + 4 * height**1.5) <= 260)
    model.ground = pyo.Constraint(expr=model.tanks * radius <= 4.5)
    model.slender = pyo.Constraint(expr=height / radius >= 1.2)
    model.volume = pyo.Objective(expr=model.tanks * volume, sense=pyo.maximize)


if __name__ == "__main__":
    for state in (camel, monomial, polynomial, tank):
        model = pyo.ConcreteModel(state.__name__)
        state(model)
        file = Path(sys.argv[1]) / f"{state.__name__}.nl"
        model.write(str(file), io_options={"symbolic_solver_labels": True})

"""Slow, plain versions of the mathematics, which share no code with the kernels."""

import itertools
import math

import numpy as np
import scipy.optimize

from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, VARIABLE
from jaxcut._operators.table import CODES, OPERATORS


def evaluate_subexprs(model, x, library=math):
    """The value of every subexpression at one point. `library` may be mpmath."""
    return evaluate(model.graph.subexprs, x, library)


def evaluate(subexprs, x, library=math):
    values = []
    for subexpr in subexprs:
        operands = [values[i] for i in subexpr.operands]
        if subexpr.kind == VARIABLE:
            value = library.fsum([x[len(values)]])
        elif subexpr.kind == SUM:
            terms = [w * v for w, v in zip(subexpr.weights, operands, strict=True)]
            value = library.fsum([subexpr.parameter, *terms])
        elif subexpr.kind == PRODUCT:
            value = operands[0] * operands[1]
        elif subexpr.kind == MAXIMUM:
            value = max(operands)
        else:
            value = apply(OPERATORS[subexpr.kind].name, operands[0], subexpr.parameter, library)
        values.append(value)
    return values


def apply(name, x, parameter=0.0, library=math):
    if name == "power":
        return math.pow(x, parameter) if library is math else library.power(x, parameter)
    if name == "xlogx":
        return x * library.log(x) if x else x
    if name == "softplus":
        return max(x, 0) + library.log1p(library.exp(-abs(x)))
    if name == "abs" or hasattr(library, name):
        return abs(x) if name == "abs" else getattr(library, name)(x)
    return OPERATORS[CODES[name]].exactly(library, x)


def hull_value(vertices, heights, point, side):
    """The envelope at `point` of heights given at vertices, by an LP. `side` is over or under."""
    sign = -1 if side == "over" else 1
    rows = np.vstack([np.asarray(vertices, float).T, np.ones(len(vertices))])
    result = scipy.optimize.linprog(sign * np.asarray(heights), A_eq=rows, b_eq=[*point, 1])
    assert result.status == 0, result.message
    return sign * result.fun


def vertices_of_p(a):
    """The vertices of He's polytope P for bounds a of shape (d, n + 1), and a few more points."""
    blocks = [
        {
            (row[0], *inner, f)
            for f in row
            for inner in itertools.product(*({row[0], min(level, f)} for level in row[1:-1]))
        }
        for row in np.asarray(a, float).tolist()
    ]
    return np.array(list(itertools.product(*blocks)))


def vertices_of_q(a):
    """The vertices of the product of simplices Q."""
    blocks = [[np.minimum(row, level) for level in row] for row in np.asarray(a, float)]
    return np.array(list(itertools.product(*blocks)))

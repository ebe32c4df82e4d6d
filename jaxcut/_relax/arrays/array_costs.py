"""When a model's arrays are used, what their bounds cost, and in what batches they run."""

import math
from typing import Any

import numpy as np

from jaxcut._backend import meshes
from jaxcut._backend.namespace import on_jax, xp
from jaxcut._backend.types import Mesh
from jaxcut._formats.tracing.scalars import NoGraph
from jaxcut._model.array_program import ArrayFunction, ArrayProgram, ArrayStep
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model, arrays_of
from jaxcut._relax.arrays import linear_steps

# Arrays suit a model with up to this many variables, and this many curved elements for each.
MAX_VARIABLES, LARGE = 16, 12
# The most variables, whose cube a quadratic costs in memory.
LIMIT = 128
# In one large box a graph can be tighter. So `relax` and `node_bound` keep it up to so many terms.
MAX_TERMS = 2048
# The numbers in the largest array of a batch, on a CPU and on an accelerator.
WIDEST = {False: 2**15, True: 2**22}
MOST_BOXES = {False: 1024, True: 2**15}
# Fewer boxes than this do not fill a CPU's vectors. One alone does, along its own arrays.
LANES = 16
# The numbers that all of a batch's arrays may have.
FLOATS = 2**26
_FREE = ("input", "item", "reshape", "repeat")
# The cost of a step that is not linear, in linear ones.
CURVED = 12


def curved(program: ArrayProgram) -> float:
    """About how many terms its graph of scalars would have."""
    return program.total(lambda step: step.size * (_weight(step) == CURVED))


def is_large(variables: int, terms: float, least: float | None = None) -> bool:
    """Whether there are few variables, and enough curved terms in them."""
    least = LARGE * max(variables, 3) if least is None else least
    return variables <= MAX_VARIABLES and terms >= least


def suits(model: Any, terms: float | None = None) -> bool:
    """Whether a model has no graph, or few variables and arrays with at least so many terms."""
    if (function := arrays_of(model)) is None:
        return False
    n, is_boxed = len(model.names), np.isfinite([model.lower, model.upper]).all()
    if is_boxed and is_large(n, curved(function.program), terms):
        return True
    try:
        return model.graph is None
    except NoGraph:
        return True


def required(model: Model) -> ArrayFunction:
    if (function := arrays_of(model)) is None:
        raise ModelError("only a model as jaxcut.trace returns it has arrays, and no copy of one")
    return function


def has_accelerator() -> bool:
    with on_jax(is_eager=False):
        return not xp.on_cpu()


def _weight(step: ArrayStep) -> float:
    if step.name in _FREE:
        return 0
    return 1 if step.name in linear_steps.NAMES or step.detail is True else CURVED


def batch_size(function: ArrayFunction, variables: int, mesh: Mesh | None = None) -> int:
    """A power of two for each device, whose arrays stay in a CPU's cache or fill an accelerator."""
    if variables > LIMIT:
        raise ModelError(f"bounds on whole arrays take at most {LIMIT} variables, not {variables}")
    program, is_large = function.program, has_accelerator()
    steps = [
        *program.steps,
        *(y for x in program.steps if x.name == "repeat" for y in x.detail.body.steps),
    ]
    widest = max([variables**2, *(x.size for x in steps if x.name not in _FREE)])
    kept = (variables + 16) * sum(x.size for x in steps if x.name != "input") + variables**3
    most = min(WIDEST[is_large] / widest, FLOATS / kept, MOST_BOXES[is_large])
    least = min(LANES, FLOATS / kept) if LANES * widest <= 2 * WIDEST[is_large] else 1
    most = most if most >= LANES or is_large else 1
    return 2 ** int(math.log2(max(most, least, 1))) * meshes.devices(mesh)


def _seconds(program: ArrayProgram, variables: int) -> tuple[float, float]:
    """Those that NumPy takes for a batch, and for each box in it. A loop is swept twice."""
    calls = program.total(_weight) * (1.7 if program.uses("repeat") else 1) + 10 * variables
    work = program.total(lambda step: _weight(step) * step.size) + 8 * variables**2
    return 6e-5 * calls, 3e-9 * (variables + 10) * work


def seconds(program: ArrayProgram, variables: int, boxes: int) -> float:
    fixed, each = _seconds(program, variables)
    return fixed + each * boxes


def spare_boxes(program: ArrayProgram, variables: int) -> int:
    """So many boxes take NumPy only half as long again as one."""
    fixed, each = _seconds(program, variables)
    return int(fixed / each / 2)


def loss(program: ArrayProgram, variables: int, boxes: int, batch: int) -> float:
    """The seconds that NumPy loses to compiled code on so many boxes."""
    batches = int(np.ceil(boxes / batch))
    return 0.7 * batches * seconds(program, variables, boxes // max(batches, 1))


def compiling(program: ArrayProgram) -> float:
    return 3.5 + 0.08 * program.total(_weight, is_run=False)

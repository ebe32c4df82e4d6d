"""Branch and bound as pure functions, one node to a step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.arguments import check_number
from jaxcut._backend.choice import is_tracer
from jaxcut._backend.compiling import compiled
from jaxcut._backend.folding import folded
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, ArrayLike, Bool, Float, Int
from jaxcut._model.errors import ModelError
from jaxcut._model.feasibility import TOLERANCE
from jaxcut._model.model import Model, check_model, sign_of
from jaxcut._operators.table import OPERATORS
from jaxcut._relax.box_bounds.kelley_bound import sweep_of
from jaxcut._relax.box_bounds.node_bound import chunk_size, method_of
from jaxcut._relax.box_bounds.unit_box import Bounded, Ends
from jaxcut._relax.tangents import Leaves
from jaxcut._search.nodes.bounding import WHOLE, Columns
from jaxcut._search.nodes.node_batch import NodeArrays, Nodes, TreeArrays, divisible_of
from jaxcut._search.nodes.splits import MOST_CHILDREN, Branch, Children
from jaxcut._search.results import cutoff_of
from jaxcut._search.tree.batched_bounding import ROUNDS
from jaxcut.learning._observations import column_features

MAX_CAPACITY = 2**20


class State(NamedTuple):
    """A tree between two steps. Its objective is minimised, so a maximum's is negated.

    Attributes:
        node: The one that the next step splits, as `Nodes` without a batch.
        bound, objective: The proven bound, and the best objective, which is reached at `node.best`.
        children: The bounds of the last step's children, and infinity where there was none.
        nodes: How many boxes were bounded so far.
        done: Whether no node is open. A step then changes nothing.
        waiting: The other open nodes. A free place has an infinite bound.
        dropped: The least bound of the nodes that could not be split, or found no place.
    """

    node: Nodes
    bound: Float[Array, ""]
    objective: Float[Array, ""]
    children: Float[Array, " children"]
    nodes: Int[Array, ""]
    done: Bool[Array, ""]
    waiting: NodeArrays
    dropped: Float[Array, ""]


class _Given(NamedTuple):
    lower: Float[Array, "children variables"]
    upper: Float[Array, "children variables"]
    bound: Float[Array, " children"]
    depth: Int[Array, " children"]


def _minus_nodes(before: State, after: State) -> Float[Array, ""]:
    return (before.nodes - after.nodes).astype(after.bound.dtype)


@dataclasses.dataclass(frozen=True)
class Environment:
    """The tree of `solve(bounding="device")`, as functions for `jit`, `scan`, `vmap` and `grad`.

    >>> environment = Environment()
    >>> state, observation = environment.reset(jaxcut.examples.load("polynomial"))
    >>> while not state.done:
    ...     action = jaxcut.branching.widest(state.node)
    ...     state, observation, reward, done = environment.step(state, action)
    >>> print(f"{state.bound:.0f}")
    -681

    Attributes:
        observe: `observe(node)` gives the observation, as a pytree.
        reward: `reward(before, after)` gives it from two states. The default is -1 for each node.
        capacity: The most nodes that wait. The best bound goes first while at most half as many do,
            and else the deepest.
        children: The most that a step makes, 2 or 4. With 2, a branch's second cut is left out.
        gap: As for `solve`.
    """

    observe: Callable[[Nodes], Any] = column_features
    reward: Callable[[State, State], Any] = _minus_nodes
    capacity: int = 128
    children: int = 2
    gap: float = 1e-4

    def __post_init__(self) -> None:
        check_number("capacity", self.capacity, MOST_CHILDREN, MAX_CAPACITY, is_whole=True)
        check_number("gap", self.gap, 0, 1)
        if self.children not in (2, MOST_CHILDREN):
            raise ValueError(f"children must be 2 or {MOST_CHILDREN}, not {self.children!r}")

    def reset(
        self, model: Model, objective: ArrayLike | None = None, x: ArrayLike | None = None
    ) -> tuple[State, Any]:
        """Bound the model's box, and give the state and its observation.

        Args:
            objective, x: Those of a known point, as from `solve`. They are taken on trust.

        Raises:
            ModelError: A variable has no finite bounds. Under `jit` the bound is then infinite.
        """
        if not isinstance(model, Model):
            check_model(model)
        if np.ndim(model.lower) != 1:
            raise ValueError("the model is a stack of models: map over it with jax.vmap")
        n, ends = len(model.names), (model.lower, model.upper)
        if not any(map(is_tracer, ends)) and not (is_finite := np.isfinite(ends).all(0)).all():
            name = model.names[is_finite.argmin()]
            raise ModelError(f"an environment needs finite bounds, and {name!r} has none")
        if np.shape(0 if objective is None else objective) or (
            x is not None and np.shape(x) != (n,)
        ):
            raise ValueError(f"objective must be one number, and x must have the shape ({n},)")
        known = np.inf if objective is None else sign_of(model.sense) * xp.asarray(objective)
        return _reset(self, model, known, np.full(n, np.nan) if x is None else xp.asarray(x))

    def step(self, state: State, action: Any) -> tuple[State, Any, Any, Bool[Array, ""]]:
        """Split `state.node` and bound its children. Give the state, observation, reward and end.

        A node that `is_repeated` is bounded again instead, as in `solve`.

        Args:
            action: A `Branch`, or a score and a point for each column, as a rule gives them.
        """
        if not isinstance(state, State) or np.ndim(state.bound):
            raise ValueError("state must be one that `reset` or `step` gave: use jax.vmap for many")
        shapes = [np.shape(x) for x in action] if isinstance(action, tuple) else []
        size = state.node.lower.shape
        is_pair = len(shapes) == 2 and shapes[0] == size and shapes[1] in (size, ())
        if any(shapes) if isinstance(action, Branch) else not is_pair:
            raise ValueError(f"an action is one Branch, or scores and points of shape {size}")
        return _step(self, state, action)


@compiled(0, is_tuned=False)
def _reset(environment: Environment, model: Model, objective: Any, x: Any) -> tuple[State, Any]:
    with xp.settings():
        box, n = xp.asarray([model.lower, model.upper]) * 1.0, len(model.names)
        domains = _domains(model)
        for column, least, most in (x for x in domains if x[0] < n):
            box = box.at[0, column].max(least).at[1, column].min(most)
        whole = xp.stack([xp.ceil(box[0] - WHOLE), xp.floor(box[1] + WHOLE)])
        box = xp.where(model.integer, whole, box)
        is_empty, is_finite = (box[0] > box[1]).any(), xp.isfinite(box).all()
        box = xp.where(is_finite & ~is_empty, box, 0)
        columns = Columns.of(model.graph.structure.graph(), box, model.integer, model.integer)

        objective, infinity = xp.asarray(objective, box.dtype), xp.asarray(xp.inf, box.dtype)
        cutoff, zero = _cutoff(objective, environment.gap), xp.zeros((), int)
        tree = TreeArrays(
            xp.tree_map(xp.asarray, columns), cutoff, x.astype(box.dtype), None, model
        )
        rest = *[box[0] * 0] * 3, *[xp.zeros(n, bool)] * 2
        own = NodeArrays(-infinity, *box, box[0], zero, -infinity, *rest)  # type: ignore[call-arg]
        free = xp.tree_map(lambda x: xp.repeat(x[None], environment.capacity, 0), own)
        state = State(
            node=Nodes(own, tree),
            bound=-infinity,
            objective=objective,
            children=xp.full(environment.children, infinity),
            nodes=zero,
            done=is_empty | ~is_finite,
            waiting=free._replace(bound=-free.bound),
            dropped=xp.where(is_finite | is_empty, infinity, -infinity),
        )
        state = _advanced(environment, state, Children(box[:1], box[1:], xp.ones(1, bool)), zero)
        return state, environment.observe(state.node)


@compiled(0, is_tuned=False)
def _step(environment: Environment, before: State, action: Any) -> tuple[State, Any, Any, Array]:
    with xp.settings():
        node, is_repeated = before.node, before.node.is_repeated
        branch = action if isinstance(action, Branch) else node.branch(*action)
        again = node.lower, node.upper, xp.arange(environment.children) == 0
        both = zip(again, node.boxes(branch, environment.children), strict=True)
        children = Children._make(xp.where(is_repeated, x, y) for x, y in both)
        after = _advanced(environment, before, children, node.depth + ~is_repeated)
        return after, environment.observe(after.node), environment.reward(before, after), after.done


def _advanced(environment: Environment, state: State, children: Children, depth: Array) -> State:
    """Bound the children of the state's node, let the open ones wait, and take the next."""
    tree, exists = state.node.tree, children.exists & ~state.done
    parents = (xp.full(len(exists), x) for x in (state.node.bound, depth))
    own = _bounded(tree, _Given(children.lower, children.upper, *parents))

    points = xp.where(tree.columns.whole, xp.round(own.point), own.point)
    values = xp.where(exists, _on_boxes(_objectives, *xp.stop_gradient((tree, points))), xp.inf)
    objective = xp.minimum(values.min(), state.objective)
    best = xp.where(objective < state.objective, points[values.argmin()], tree.best)
    tree = tree._replace(cutoff=_cutoff(objective, environment.gap), best=best)

    nodes, is_live = Nodes(own, tree), exists & (own.bound <= tree.cutoff) & (own.bound < xp.inf)
    is_open = is_live & (nodes.is_repeated | nodes.candidates.any(-1))
    dropped = xp.minimum(state.dropped, xp.where(is_live & ~is_open, own.bound, xp.inf).min())
    bounds = xp.where(state.waiting.bound <= tree.cutoff, state.waiting.bound, xp.inf)

    # Each child takes a free place, or else that of the node with the highest bound.
    places, others = [], xp.stop_gradient(bounds)
    for is_kept in is_open:
        places.append(xp.where(is_kept, place := others.argmax(), len(bounds)))
        dropped = xp.where(is_kept, xp.minimum(dropped, bounds[place]), dropped)
        others = xp.where(xp.arange(len(bounds)) == places[-1], -xp.inf, others)
    waiting = xp.tree_map(
        lambda x, new: x.at[xp.stack(places)].set(new, mode="drop"),
        state.waiting._replace(bound=bounds),
        own,
    )

    is_waiting = waiting.bound < xp.inf
    keys = xp.where(2 * is_waiting.sum() > len(bounds), -waiting.depth, waiting.bound)
    place, done = xp.where(is_waiting, keys, xp.inf).argmin(), ~is_waiting.any()
    taken = xp.tree_map(lambda old, x: xp.where(done, old, x[place]), state.node.own, waiting)
    found = xp.full_like(state.children, xp.inf)
    found = found.at[: len(exists)].set(xp.where(exists, own.bound, xp.inf))
    return State(
        node=Nodes(taken, tree),
        bound=xp.minimum(xp.minimum(waiting.bound.min(), dropped), tree.cutoff),
        objective=objective,
        children=found,
        nodes=state.nodes + exists.sum(),
        done=done,
        waiting=waiting._replace(bound=waiting.bound.at[place].set(xp.inf)),
        dropped=dropped,
    )


def _bounded(tree: TreeArrays, given: _Given) -> NodeArrays:
    """Derivatives pass through the bounds and the boxes alone."""
    cutoff, columns = xp.full(len(given.bound), tree.cutoff), tree.columns
    found = _on_boxes(_bounds, tree, given.lower, given.upper, cutoff)
    found = columns.rounded(xp.tree_map(xp.transpose, found))
    held, found_held = xp.stop_gradient((given, found))
    masks = columns.wanted(found_held.point), divisible_of(found_held.lower, found_held.upper)
    own = NodeArrays.of(held, found_held, *masks)
    bound = xp.where(found.bound > given.bound, found.bound, given.bound)
    return own._replace(bound=bound, lower=found.lower, upper=found.upper)


def _on_boxes(kernel: Callable[..., Any], tree: TreeArrays, *arrays: Array) -> Any:
    """Each box gets its own copy of the model's numbers, so that `vmap` can join the batches."""
    assert tree.model is not None
    model = _with_domain_rows(tree.model)
    copies = xp.tree_map(lambda x: xp.repeat(x[..., None], len(arrays[0]), -1), model)
    return folded(kernel, chunk_size(model, method_of(model)))(copies, *(x.T for x in arrays))


def _bounds(model: Model, lower: Ends, upper: Ends, cutoff: Array) -> Bounded:
    return (
        method_of(model).of(model, len(cutoff), lower.dtype).bounded(lower, upper, cutoff, ROUNDS)
    )


def _objectives(model: Model, x: Ends) -> Float[Array, " batch"]:
    """Infinite where a point misses a row, or a body has no finite value."""
    outputs = model.objective, *model.rows.tolist()
    sides = sweep_of(model, outputs, model.sense, x.shape[1], x.dtype).sides(Leaves(x, x, x))
    (under, negated), limits = sides, xp.asarray([model.row_lower, model.row_upper])
    slack = max(TOLERANCE, 8 * xp.finfo(x.dtype).eps) * xp.maximum(abs(limits), 1)
    meets = (-negated[1:] >= limits[0] - slack[0]) & (under[1:] <= limits[1] + slack[1])
    return xp.where(xp.isfinite(sides).all((0, 1)) & meets.all(0), -negated[0], xp.inf)


def _cutoff(objective: Array, gap: float) -> Array:
    return xp.asarray(cutoff_of(objective, gap), objective.dtype)


def _domains(model: Model) -> list[tuple[int, float, float]]:
    """The operands that must stay in some range, with its ends."""
    functions = (x for x in model.graph.structure.graph().subexprs if x.kind >= 0)
    found = {(x.operands[0], *OPERATORS[x.kind].shape(x.parameter)[:2]) for x in functions}
    return sorted(x for x in found if np.isfinite(x[1:]).any())


def _with_domain_rows(model: Model) -> Model:
    """A traced model's box is unknown, so every term with a domain gets a row."""
    rows = [x for x in _domains(model) if x[0] >= len(model.names)]
    bodies, least, most = np.reshape(rows, (-1, 3)).T
    return dataclasses.replace(
        model,
        rows=np.r_[model.rows, bodies].astype(np.int32),
        row_lower=xp.concatenate([model.row_lower, least]),
        row_upper=xp.concatenate([model.row_upper, most]),
    )

"""The trees that training learns from: how large they are, and what other branches would give.

A tree grows level by level. Once a level has more open nodes than a population, it keeps a random
choice of them, and each stands for those that were left out. So a tree of any size costs little.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.pytrees import STATIC, pytree, tree_map
from jaxcut._backend.types import Float, Int
from jaxcut._search.nodes.deciders import Decider, check_points
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut._search.nodes.node_selection import OpenNodes, joined, only
from jaxcut._search.nodes.splits import Branch
from jaxcut._search.tree.branching_rules import POWER
from jaxcut.learning._losses import NOISE, Example
from jaxcut.learning._networks import Output, Weights, log_size
from jaxcut.learning._observations import ColumnFeatures, column_features
from jaxcut.learning._policy import (
    Policy,
    branch_of,
    decider_for,
    is_format_one,
    observed,
    output_of,
)
from jaxcut.learning._subjects import Subject

# The nodes of a level in training, and in validation.
POPULATION, LARGE_POPULATION = 96, 1024
# This share of the nodes takes a random branch, so that the critic also knows those.
EXPLORED = 0.3
# In a level with the whole tree below it, this many nodes try this many random branches.
PROBED, TRIED = 16, 6
# A derivative costs several bounds, so only one of so many levels has them.
SLOPED = 3
# A tree ends when the nodes still expected are this share of those counted, or at this depth.
REST, DEEPEST = 0.02, 256


class Sized(NamedTuple):
    """Nodes as the critic sees them, and the logarithm of the nodes below each."""

    observation: ColumnFeatures
    log_size: Float[Any, " batch"]


class Rollout(NamedTuple):
    """A tree's estimated nodes, its levels, and what the policy and the critic learn from it."""

    size: float
    depth: int
    examples: Example | None
    sizes: Sized | None


@pytree
@dataclasses.dataclass(frozen=True)
class _Flat:
    """Any pytree, in a form that needs no JAX to cut into rows."""

    leaves: list[Any]
    structure: Any = dataclasses.field(metadata=STATIC)


class _Seen(NamedTuple):
    columns: ColumnFeatures
    log_size: Float[Any, " batch"]
    observation: _Flat | None = None
    output: Output | None = None

    @property
    def size(self) -> Float[np.ndarray, " batch"]:
        """The nodes that the critic expects below each."""
        return np.exp(np.clip(self.log_size, 0, 40), dtype=float)


class _Level(NamedTuple):
    """The population, the nodes that are expected below each, and its parent's place."""

    columns: ColumnFeatures
    expected: Float[np.ndarray, " batch"]
    parents: Int[np.ndarray, " batch"]


@on_numpy()
def rollout(
    subject: Subject,
    policy: Policy,
    critic: Weights,
    random: np.random.Generator,
    goes_on: Callable[[], bool],
    *,
    learns: bool = True,
) -> Rollout | None:
    """Grow one tree, unless it is stopped. One that `learns` nothing keeps to the policy."""
    nodes = subject.bounded(subject.root)[0]
    size, weights, parents = 1.0, np.ones(len(nodes)), np.zeros(len(nodes), int)
    levels, totals, examples, is_exact = list[_Level](), list[np.ndarray](), list[Example](), True
    seen, sloped = _looked(policy, critic, nodes), random.integers(SLOPED)
    while seen is not None:
        if not goes_on():
            return None
        expected = seen.size
        mass = weights @ expected
        if (mass < REST * size and (learns or not is_exact)) or len(levels) == DEEPEST:
            size += mass
            break
        population = POPULATION if learns else LARGE_POPULATION
        rows, odds = _roulette(weights * np.sqrt(expected), population, random)
        is_exact &= len(rows) == len(nodes)
        nodes, seen, weights = nodes[rows], _rows(seen, rows), weights[rows] / odds
        levels.append(_Level(seen.columns, expected[rows], parents[rows]))
        assert seen.output is not None

        is_split, count = ~subject.is_repeated(nodes), len(nodes)
        merits = weights * expected[rows] * is_split
        probed = _drawn(merits, learns * PROBED * mass / (mass + size), random)
        owners = np.r_[:count, probed.repeat(TRIED)]
        is_random = np.r_[random.random(count) < learns * EXPLORED, owners[count:] >= 0]
        output = _perturbed(_rows(seen.output, owners), is_random, random)
        branch = branch_of(nodes[owners], output)
        children, makers = _children(nodes[owners], branch, is_split[owners])
        following, places = subject.bounded(children)
        subject.look(following, len(levels))
        after = _looked(policy, critic, following)

        below = np.ones(len(makers))
        below[places] += 0 if after is None else after.size
        total = np.bincount(makers, below, len(owners))
        totals.append(total[:count])
        size += weights @ np.bincount(makers, minlength=len(owners))[:count]
        if len(probed):
            own_branch, shares, sizes = _rows((branch, output.shares, total), np.s_[count:])
            slopes = np.zeros(len(probed))
            if policy.gradients and subject.has_slopes and len(levels) % SLOPED == sloped:
                firsts = count + TRIED * np.arange(len(probed))
                halves = _halves(children, makers, below, branch, nodes.lower[owners])[:, firsts]
                slopes = _slopes(nodes[probed], only(branch, firsts), halves)
            view = _rows(seen, probed)
            examples.append(_example(nodes[probed], view, own_branch, shares, sizes, slopes))
        own = np.flatnonzero(makers[places] < count)
        nodes, parents = following[own], makers[places[own]]
        seen, weights = _rows(after, own) if len(own) else None, weights[parents]
    if not (learns and examples):
        return Rollout(size, len(levels), None, None)
    together = jax.tree.map(lambda *x: np.concatenate(x), *examples)
    return Rollout(size, len(levels), together, _sized(levels, totals))


def _looked(policy: Policy, critic: Weights, nodes: Nodes) -> _Seen | None:
    if not len(nodes):
        return None
    if not is_format_one(policy):
        return dataclasses.replace(decider_for(_seen, (policy, critic), policy), needs_jax=True)(
            nodes
        )
    return _with_output(Decider(critic, _judged, needs_jax=True)(nodes), policy, nodes)


def _seen(weights: tuple[Policy, Weights], nodes: Nodes) -> _Seen:
    return _with_output(_judged(weights[1], nodes), weights[0], nodes)


def _judged(critic: Weights, nodes: Nodes) -> _Seen:
    return _Seen(columns := column_features(nodes), log_size(critic, columns))


def _with_output(seen: _Seen, policy: Policy, nodes: Nodes) -> _Seen:
    observation = observed(policy, nodes)
    output = output_of(policy, observation, nodes.lower.shape)
    return seen._replace(observation=_Flat(*jax.tree.flatten(observation)), output=output)


def _rows(tree: Any, rows: Any) -> Any:
    return tree_map(lambda x: x[rows], tree)


def _roulette(
    merits: np.ndarray, count: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """About so many places by systematic sampling, and the chance that each had."""
    odds = np.minimum(count * merits / merits.sum(), 1) if len(merits) > count else merits * 0 + 1
    rows = np.flatnonzero(np.diff(np.floor(np.r_[0, odds.cumsum()] + random.random())))
    return rows, odds[rows]


def _drawn(merits: np.ndarray, count: float, random: np.random.Generator) -> np.ndarray:
    """Distinct places, with chances by their merits."""
    order = np.argsort(-np.log(merits) - random.gumbel(size=len(merits)), kind="stable")
    return order[: min(math.ceil(count), np.count_nonzero(merits))]


def _perturbed(output: Output, is_random: np.ndarray, random: np.random.Generator) -> Output:
    """An output whose best branch is a sample from the given one."""

    def moved(x: np.ndarray, noise: Callable[..., np.ndarray], scale: float = 1) -> np.ndarray:
        return x + scale * is_random[:, None] * noise(size=x.shape)

    scores, shares, children = output
    children = None if children is None else moved(children, random.gumbel)
    return Output(moved(scores, random.gumbel), moved(shares, random.normal, NOISE), children)


def _children(nodes: Nodes, branch: Branch, is_split: np.ndarray) -> tuple[OpenNodes, np.ndarray]:
    """With each one's parent. A node that is not split is its own child."""
    check_points(branch.point[is_split])
    parts = (is_split, only(branch, is_split)), (~is_split, None)
    found = [(*nodes[mask].opened(own), np.flatnonzero(mask)) for mask, own in parts]
    return joined([x[0] for x in found]), np.concatenate([rows[x] for _, x, rows in found])


def _halves(
    children: OpenNodes, makers: np.ndarray, sizes: np.ndarray, branch: Branch, lower: np.ndarray
) -> Float[np.ndarray, "2 parents"]:
    """The sizes on each side of each branch's first cut."""
    column = branch.column[makers]
    is_above = children.lower[np.arange(len(makers)), column] > lower[makers, column]
    return np.bincount(makers + len(lower) * is_above, sizes, 2 * len(lower)).reshape(2, -1)


def _slopes(nodes: Nodes, branch: Branch, halves: np.ndarray) -> np.ndarray:
    """The derivative of the logarithm of a branch's size in its share, through the relaxation.

    Each half's tree is taken to grow with a power of its gap.
    """
    bounds, slopes = (x[..., 0] for x in nodes.sensitivities(*(x[:, None] for x in branch[:2])))
    width = (nodes.upper - nodes.lower)[np.arange(len(nodes)), branch.column]
    gaps = nodes.gap - np.maximum(bounds - nodes.bound, 0)
    rates = np.where(gaps > 0, -POWER * slopes * width / gaps, 0)
    return np.nan_to_num(((halves - 1) * rates).sum(0) / halves.sum(0), posinf=0, neginf=0)


def _example(
    nodes: Nodes,
    seen: _Seen,
    branch: Branch,
    shares: np.ndarray,
    sizes: np.ndarray,
    slopes: np.ndarray,
) -> Example:
    assert seen.observation is not None and seen.output is not None
    columns = np.c_[branch.column, branch.second]
    parts = columns, np.take_along_axis(shares, columns, 1), branch.children, sizes
    columns, shares, children, sizes = (x.reshape(len(nodes), TRIED, *x.shape[1:]) for x in parts)
    observation = jax.tree.unflatten(seen.observation.structure, seen.observation.leaves)
    mask = nodes.candidates
    return Example(observation, mask, columns, shares, children, sizes, slopes, seen.output)


def _sized(levels: list[_Level], totals: list[np.ndarray]) -> Sized:
    """From the leaves up, what was counted below each node replaces what the critic expected."""
    for k in range(len(levels) - 1, 0, -1):
        np.add.at(totals[k - 1], levels[k].parents, totals[k] - levels[k].expected)
    sizes = np.maximum(np.concatenate(totals), 1)
    return Sized(joined([x.columns for x in levels]), np.log(sizes))

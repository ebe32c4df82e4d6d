"""`train`: grow a tree with the policy, learn from it, and keep the policy that validates best."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import meshes, stopping
from jaxcut._backend.arguments import check_number
from jaxcut._backend.imports import jax
from jaxcut._backend.types import Array, Mesh
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model, check_model
from jaxcut._relax.arrays import array_costs
from jaxcut._search.budget import Budget
from jaxcut._search.results import cutoff_of
from jaxcut._search.time_limit import SearchThread
from jaxcut.learning._checkpoints import Checkpoint
from jaxcut.learning._learner import Learner
from jaxcut.learning._losses import Example, critic_loss, usual_loss
from jaxcut.learning._networks import Network, Output, Weights, first_weights, log_size
from jaxcut.learning._policy import Policy, observed, output_of
from jaxcut.learning._rollouts import Rollout, Sized, rollout
from jaxcut.learning._subjects import GAP, Subject, subject_of

STEPS = 400
LEARNING_RATE = 3e-3
# The examples in one update of the policy, and of the critic.
BATCH, CRITIC_BATCH = 128, 256
# The critic learns alone in so many steps, or in a quarter of all.
WARM_UP = 8
# How often a run is validated, besides its start.
VALIDATIONS = 8
# A tree that finds a better point is too large, and is grown again up to this many times.
RETRIES = 2

Models = Iterable[Model] | Mapping[str, Model]


class Lesson(NamedTuple):
    """A step of training.

    Attributes:
        left: The size of the trees, as a share of what it was at the start. With `validation` it is
            that of `policy` on those models. Else it is a noisy one, from the trees of training.
        policy: What `train` would return now.
    """

    step: int
    steps: int
    trees: int
    left: float
    seconds: float
    policy: Policy


def train(
    models: Models,
    *,
    steps: int = STEPS,
    seed: int = 0,
    time_limit: float | None = 600,
    gradients: bool = True,
    on_step: Callable[[Lesson], None] | None = None,
    mesh: Mesh | None = None,
    network: Any = None,
    optimiser: Any = None,
    loss: Callable[[Output, Example], Array] | None = None,
    policy: Policy | None = None,
    validation: Models = (),
    checkpoint: str | os.PathLike | None = None,
) -> Policy:
    """Learn a branching rule for models like these. They may differ in size and structure.

    Args:
        models: A list, or a dict whose keys name them in errors.
        steps, seed: A step learns from one tree. The same ones give the same policy, if they take
            less than half of the time.
        time_limit: In seconds, compilation included. It is overrun by less than a second.
        gradients: Whether the points also follow the derivative through the relaxation.
        on_step: Called after each step.
        mesh: Devices that each bound a share of a batch. With several processes, each makes the
            same call, with `time_limit=None`, and gets the same policy.
        network: A `Network`, a pair `(init, apply)`, or an object with both, such as a Flax module.
        optimiser: Any of Optax's. The default is Adam, which slows down in the second half.
        loss: `loss(output, example)` gives one number, from the network's `Output` for one
            `Example`.
        policy: One to go on from, in place of a new `network`.
        validation: Models on which the policy is measured at the start, and up to eight times
            more. The best is returned. Without any, the latest is.
        checkpoint: A file that is written after each step. If it exists, training resumes from it.

    Raises:
        ModelError: A model has a variable without finite bounds, or none needs to branch.
    """
    budget = Budget(time_limit)
    named, held_out = _named(models, "model"), _named(validation, "validation model")
    check_number("steps", steps, 1, is_whole=True)
    check_number("seed", seed, 0, is_whole=True)
    if not (policy is None or isinstance(policy, Policy)):
        raise TypeError(f"policy must be a Policy, not {type(policy).__name__}")
    if not (optimiser is None or hasattr(optimiser, "update")):
        raise TypeError("optimiser must be one of Optax's, such as optax.adam(1e-3)")
    if not (loss is None or callable(loss)):
        raise TypeError(f"loss must be a function, not {type(loss).__name__}")
    network = None if network is None else Network.of(network)
    if policy is not None and network not in (None, policy.network):
        raise ValueError("a policy has its own network, so pass `policy` or `network`")
    if checkpoint is not None and not Path(checkpoint).parent.is_dir():
        raise ValueError(f"{checkpoint} cannot be written: its folder does not exist")
    if policy is None:
        weights = None if network else first_weights(np.random.default_rng(seed))
        policy = Policy(weights, network=network)

    policy, mesh = (
        dataclasses.replace(policy, gradients=gradients),
        meshes.checked(mesh, time_limit),
    )
    course = _Course(named, held_out, policy, mesh, seed, budget)
    thread = SearchThread(budget.deadline, policy)
    report = thread.relayed(on_step)

    def run() -> Policy:
        for lesson in course.lessons(
            steps, loss or usual_loss, optimiser, checkpoint, thread.publish
        ):
            if report is not None:
                report(lesson)
        return thread.latest

    if (found := thread.run(run)).weights is None:
        raise TimeoutError("time ran out before the network had its first weights")
    return found


def _named(models: Models, word: str) -> dict[str, Model]:
    if not isinstance(models, Iterable):
        raise TypeError(f"expected a list of models, not {type(models).__name__}")
    named = (
        models if isinstance(models, Mapping) else {f"{word} {k}": x for k, x in enumerate(models)}
    )
    for model in named.values():
        if not array_costs.suits(model):
            check_model(model)
    return dict(named)


class _Course:
    """One run of training."""

    def __init__(
        self,
        models: Mapping[str, Model],
        validation: Mapping[str, Model],
        policy: Policy,
        mesh: Mesh | None,
        seed: int,
        budget: Budget,
    ) -> None:
        self._models, self._held_out = [*models.items(), *validation.items()], len(validation)
        self._policy, self._mesh, self._seed, self._budget = policy, mesh, seed, budget
        self._order: list[int] = np.random.default_rng(seed).permutation(len(models)).tolist()
        self._subjects: dict[int, Subject] = {}

    def lessons(
        self,
        steps: int,
        loss: Callable[[Output, Example], Array],
        optimiser: Any,
        file: str | os.PathLike | None,
        publish: Callable[[Policy], None],
    ) -> Iterator[Lesson]:
        import optax  # It is slow to import, and only training needs it.

        usual = optax.chain(optax.clip_by_global_norm(1), optax.adam(LEARNING_RATE))
        weights, budget = self._first_weights(), self._budget
        publish(policy := self._with(weights))
        learner = Learner(weights, functools.partial(self._loss, loss), optimiser or usual, BATCH)
        random = np.random.default_rng([self._seed, 0])
        critic = Learner(first_weights(random), _critic_loss, usual, CRITIC_BATCH)
        sizes, counts = np.zeros((2, len(self._models))), np.zeros(2, int)
        now = Checkpoint(counts, learner.fitted, critic.fitted, sizes, weights, np.full(2, np.inf))
        if file is not None and Path(file).exists():
            now = now.loaded(file)
            learner.fitted, critic.fitted = now.policy, now.critic
            publish(policy := self._with(now.best))

        (first, trees), warm_up = now.counts.tolist(), min(WARM_UP, steps // 4)
        # The seconds that are kept for the last validation.
        reserve, share = 0.0, first / steps
        for step in range(first + 1, steps + 1):
            random, sizes = np.random.default_rng([self._seed, step]), now.sizes.copy()
            if (grown := self._grown(step, now, random)) is None:
                return
            place, (size, _, examples, sized) = grown
            sizes[:, place], trees = (sizes[0, place] or size, size), trees + 1
            # The clock counts only in the second half of the time, so that shorter runs repeat.
            used = budget.seconds / (budget.deadline - budget.start - reserve)
            before, share = share, max(step / steps, used * (used > 0.5))
            pace = min(2 * max(1 - share, 0) + 0.02, 1)
            critic.learn(sized, pace, random)
            now = now._replace(counts=np.array([step, trees]), critic=critic.fitted, sizes=sizes)
            if step > warm_up:
                if self._held_out and now.scores[0] == math.inf:
                    now = self._validated(now)
                learner.learn(examples, 1 if optimiser else pace, random)
            now, is_last = now._replace(policy=learner.fitted), share >= 1
            if not self._held_out:
                now = now._replace(best=learner.fitted.weights)
            elif step > warm_up and int(share * VALIDATIONS) > int(before * VALIDATIONS):
                start, now = budget.seconds, self._validated(now)
                reserve = 1.5 * (budget.seconds - start) + 2 * start / (step - first)
                reserve = min(reserve, (budget.deadline - budget.start) / 4)
            if file is not None:
                stopping.check()
                now.save(file)
            publish(policy := self._with(now.best))
            yield Lesson(step, steps, trees, self._left(now), budget.seconds, policy)
            if is_last:
                return

    def _with(self, weights: Weights) -> Policy:
        return dataclasses.replace(self._policy, weights=weights)

    def _loss(self, loss: Callable, weights: Weights, examples: Example) -> Array:
        output = output_of(self._with(weights), examples.observation, examples.mask.shape)
        if (losses := jax.vmap(loss)(output, examples)).ndim != 1:
            raise ValueError(f"loss must give one number for a node, not shape {losses.shape[1:]}")
        return losses.mean()

    def _left(self, now: Checkpoint) -> float:
        if self._held_out:
            return math.exp(now.scores[1] - now.scores[0]) if now.scores[0] < math.inf else 1.0
        first, latest = now.sizes[:, now.sizes[0] > 0]
        return math.exp(np.log(latest / first).mean())

    def _first_weights(self) -> Weights:
        if (network := self._policy.network) is None or self._policy.weights is not None:
            return self._policy.weights
        subject = self._next(0)[1]
        observation = observed(self._policy, subject.bounded(subject.root)[0])
        one = jax.tree.map(lambda x: jax.numpy.asarray(x[0]), observation)
        return jax.device_get(network.init(jax.random.key(self._seed), one))

    def _subject(self, place: int) -> Subject | None:
        """None for a model that needs no tree."""
        if place not in self._subjects:
            (name, model), policy = self._models[place], self._policy
            needs_graph = policy.decider is None or policy.decider.reads_model
            try:
                self._subjects[place] = subject_of(model, self._mesh, needs_graph)
            except ModelError as error:
                raise ModelError(f"{name}: {error}") from None
        if (subject := self._subjects[place]).cutoff == -math.inf:
            return None
        return subject if len(subject.bounded(subject.root)[0]) else None

    def _next(self, step: int) -> tuple[int, Subject]:
        while self._order:
            if subject := self._subject(place := self._order[step % len(self._order)]):
                return place, subject
            self._order.remove(place)
        raise ModelError("none of the models needs to branch, so there is nothing to learn")

    def _grown(
        self, step: int, now: Checkpoint, random: np.random.Generator
    ) -> tuple[int, Rollout] | None:
        """The tree of the next model that has one, unless time runs out."""
        while not self._budget.is_late:
            place, subject = self._next(step)
            if (found := self._rollout(subject, now, random, True)) and found.examples:
                return place, found
            if found:
                self._order.remove(place)
        return None

    def _rollout(
        self, subject: Subject, now: Checkpoint, random: np.random.Generator, learns: bool
    ) -> Rollout | None:
        policy, budget = self._with(now.policy.weights), self._budget
        for _ in range(1 + RETRIES):
            before = subject.cutoff
            found = rollout(
                subject,
                policy,
                now.critic.weights,
                random,
                lambda: not budget.is_late,
                learns=learns,
            )
            if found is None:
                break
            if subject.cutoff >= cutoff_of(before, GAP):
                subject.searched = max(subject.searched, found.depth)
                break
        return found

    def _validated(self, now: Checkpoint) -> Checkpoint:
        """With the latest weights as the best, if they are."""
        sizes = []
        for place in range(len(self._models) - self._held_out, len(self._models)):
            if subject := self._subject(place):
                if not (found := self._rollout(subject, now, np.random.default_rng(place), False)):
                    return now
                sizes.append(found.size)
        if (score := np.log(sizes or [1]).mean()) > now.scores[1]:
            return now
        first = score if now.scores[0] == math.inf else now.scores[0]
        return now._replace(best=now.policy.weights, scores=np.array([first, score]))


def _critic_loss(weights: Weights, sized: Sized) -> Array:
    return critic_loss(log_size(weights, sized.observation), sized.log_size)

"""A network learns where to cut an interval, from the derivative of the children's bounds alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcut
from jaxcut.learning import COLUMN_FEATURES, Environment, Policy

SIZE, MODELS, UPDATES = 3, 16, 300


def member(seed):
    """Ratios on a wide box, whose relaxations are far weaker near zero than at the other end."""
    builder, rng = jaxcut.ModelBuilder(), np.random.default_rng(seed)
    x = np.array([builder.variable(None, 0.01, 100) for _ in range(SIZE)])
    a, b, c = rng.uniform(0.5, 2, (3, SIZE))
    builder.minimize(a @ (x / np.roll(x, 1)) + b @ (x * np.roll(x, 1)) + c @ x**-1)
    builder.constrain(x.sum() >= 1)
    return builder.build()


def init(key, observation):
    hidden = jax.random.normal(key, (observation.features.shape[1], 16)) / 6
    return {"hidden": hidden, "out": jnp.zeros(16), "bias": jnp.zeros(())}


def apply(weights, observation):
    """The scores are those of the rule `blamed`. Only the shares are learned, from one half on."""
    hidden = jnp.tanh(observation.features @ weights["hidden"])
    scores = observation.features[:, COLUMN_FEATURES.index("blame")]
    return scores, 0.5 + 0.45 * jnp.tanh(hidden @ weights["out"] + weights["bias"])


environment, optimiser = Environment(), optax.adam(1e-2)


def gap_left(weights, state, observation):
    """The squares of the shares of the node's gap that its children keep, and the step's result."""
    scores, shares = apply(weights, observation)
    after, following, _, done = environment.step(state, (scores, state.node.at(shares)))
    left = jnp.clip(1 - (after.children - state.node.bound) / state.node.gap, 0, 1)
    return (left**2).sum(), ((after, following), done)


@jax.jit
def update(weights, moments, trees):
    """One step in each tree. A tree that is closed starts again."""
    slopes, (trees, done) = jax.vmap(jax.grad(gap_left, has_aux=True), (None, 0, 0))(
        weights, *trees
    )
    slopes = jax.tree.map(lambda x: x.clip(-1, 1).mean(0), slopes)
    changes, moments = optimiser.update(slopes, moments)
    trees = jax.tree.map(jax.vmap(jnp.where), jax.tree.map(lambda _: done, trees), roots, trees)
    return optax.apply_updates(weights, changes), moments, trees


models = [member(seed) for seed in range(MODELS)]
points = (jaxcut.solve(model, node_limit=1) for model in models)
starts = [(model, own.objective, own.x) for model, own in zip(models, points, strict=True)]
trees = roots = jax.vmap(environment.reset)(*jax.tree.map(lambda *x: np.stack(x), *starts))
weights = first = init(jax.random.key(0), jax.tree.map(lambda x: x[0], roots[1]))
moments = optimiser.init(weights)
for _ in range(UPDATES):
    weights, moments, trees = update(weights, moments, trees)

for name, own in {"at the middle": first, "learned": weights}.items():
    policy = Policy(own, network=(init, apply))
    nodes = sum(jaxcut.solve(member(100 + k), branching=policy).nodes for k in range(4))
    print(f"{name}: {nodes} nodes on unseen models")

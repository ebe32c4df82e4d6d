"""A small graph network learns to choose what strong branching would, and serves in `solve`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcut
from jaxcut.branching import Branch
from jaxcut.learning import Environment, Network, Policy, graph_features

SIZE, MODELS, STEPS, UPDATES = 4, 24, 48, 1000


def member(seed):
    """The models of this family have one structure, so they can be stacked."""
    builder, rng = jaxcut.ModelBuilder(), np.random.default_rng(seed)
    x = np.array([builder.variable(None, -1, 2) for _ in range(SIZE)])
    y = x * rng.permutation(np.geomspace(0.2, 2, SIZE))
    builder.minimize(y @ rng.normal(size=(SIZE, SIZE)) @ y + rng.uniform(0.1, 2, SIZE) @ y**4 - 1)
    builder.constrain(x.sum() <= 2)
    return builder.build()


class GraphNetwork(nn.Module):
    """Messages pass from the rows down to the variables."""

    @nn.compact
    def __call__(self, graph):
        state = nn.relu(nn.Dense(16)(graph.nodes))
        for _ in range(2):
            messages = nn.relu(nn.Dense(16)(jnp.c_[state[graph.receivers], graph.edges]))
            received = jax.ops.segment_sum(messages, graph.senders, len(state)) / 4
            state = state + nn.relu(nn.Dense(16)(jnp.c_[state, received]))
        return nn.Dense(1)(state[: len(graph.mask)])[:, 0]


environment, network = Environment(observe=graph_features), GraphNetwork()


def strong_step(carry, _):
    """Try every variable, and go on from the one whose children leave the least gap."""
    state, graph = carry
    branches = jax.vmap(Branch)(jnp.arange(SIZE), state.node.at(0.5))
    tried = jax.vmap(environment.step, (None, 0))(state, branches)[:2]
    left = jnp.clip(1 - (tried[0].children - state.node.bound) / state.node.gap, 0, 1)
    choice = jnp.where(graph.mask, (left**2).sum(1), jnp.inf).argmin()
    is_split = ~state.done & ~state.node.is_repeated
    return jax.tree.map(lambda x: x[choice], tried), (graph, choice, is_split)


def episode(model, objective, x):
    return jax.lax.scan(strong_step, environment.reset(model, objective, x), length=STEPS)[1]


models = [member(seed) for seed in range(MODELS)]
points = (jaxcut.solve(model, node_limit=1) for model in models)
starts = [(model, own.objective, own.x) for model, own in zip(models, points, strict=True)]
*found, is_split = jax.jit(jax.vmap(episode))(*jax.tree.map(lambda *x: np.stack(x), *starts))
graphs, choices = jax.tree.map(lambda x: np.asarray(x)[is_split], found)


def loss(weights, graphs, choices):
    logits = jnp.where(graphs.mask, jax.vmap(network.apply, (None, 0))(weights, graphs), -1e9)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, choices)
    return losses.mean(), (logits.argmax(1) == choices).mean()


@jax.jit
def update(weights, state, batch):
    changes, state = optimiser.update(jax.grad(loss, has_aux=True)(weights, *batch)[0], state)
    return optax.apply_updates(weights, changes), state


optimiser, rng = optax.adam(3e-3), np.random.default_rng(0)
weights = network.init(jax.random.key(0), jax.tree.map(lambda x: x[0], graphs))
state, agreement = optimiser.init(weights), jax.jit(lambda w: loss(w, graphs, choices)[1])
before = agreement(weights)
for rows in rng.integers(len(choices), size=(UPDATES, 32)):
    weights, state = update(weights, state, jax.tree.map(lambda x, k=rows: x[k], (graphs, choices)))
print(f"Agreement on {len(choices)} nodes rose from {before:.2f} to {agreement(weights):.2f}")

policy = Policy(weights, network=Network(network.init, network.apply, graph_features))
for name, rule in {"widest": "widest", "strong": "strong", "learned": policy}.items():
    nodes = sum(jaxcut.solve(member(100 + k), branching=rule).nodes for k in range(4))
    print(f"{name}: {nodes} nodes on unseen models")

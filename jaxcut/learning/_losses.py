"""What a loss gets to know of a node, and the losses of the policy and of the critic."""

from typing import Any, NamedTuple

from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Bool, Float, Int
from jaxcut.learning._networks import Output

# A tried branch's share is drawn around the policy's with this deviation.
NOISE = 0.12
# An example stops pulling once it has changed a branch's chance by this factor.
TRUST = 1.6
# The weights of the scores' entropy, and of the derivative through the relaxation.
ENTROPY, PATHWISE = 0.003, 0.6
# The weight of a pull toward equal chances for 2, 3 and 4 children. Many children pay only once the
# policy knows where, and without this it may have stopped trying them by then.
EVEN = 0.01
# Beyond this error in the logarithm, the critic's loss grows linearly.
FAR = 2


class Example(NamedTuple):
    """An open node, and random branches that were tried on it.

    Attributes:
        observation, mask: What the network sees of it, and its candidates.
        columns, shares, children: Each branch's two columns, where in their intervals it cuts them,
            and how many children it makes. With 2, the second cut is not made.
        sizes: The nodes below each branch: its children, and what the critic expects below those.
        slope: The derivative of the logarithm of the first branch's size in its first share,
            through the relaxation. It is zero without `gradients`, on arrays, and in two of three
            levels.
        drawn_from: The network's output when the branches were drawn.
    """

    observation: Any
    mask: Bool[Any, " columns"]
    columns: Int[Any, "tried 2"]
    shares: Float[Any, "tried 2"]
    children: Int[Any, " tried"]
    sizes: Float[Any, " tried"]
    slope: Float[Any, ""]
    drawn_from: Output


def usual_loss(output: Output, example: Example) -> Float[Array, ""]:
    """The expected size below a node, as a share of the mean of those tried.

    Its ratios of chances are clipped as by Schulman et al., "Proximal policy optimization
    algorithms".
    """
    change = _log_chances(output, example) - _log_chances(example.drawn_from, example)
    ratios, excess = xp.exp(xp.minimum(change, 10)), example.sizes / example.sizes.mean() - 1
    loss = xp.maximum(ratios * excess, xp.clip(ratios, 1 / TRUST, TRUST) * excess).mean()

    if output.children is not None:
        loss -= EVEN * jax.nn.log_softmax(output.children).mean()
    logits = _among(output.scores, example.mask)
    entropy = -xp.where(example.mask, xp.exp(logits) * logits, 0).sum()
    column, slope = example.columns[0, 0], 2 * xp.tanh(example.slope / 2)
    move = slope * (output.shares[column] - example.drawn_from.shares[column])
    return loss - ENTROPY * entropy + PATHWISE * xp.maximum(move, -abs(slope) * NOISE / 2)


def critic_loss(expected: Array, found: Array) -> Array:
    """Of two logarithms. It is least where the expected size is the mean of those found."""
    error = found - expected
    near = xp.minimum(error, FAR)
    return (xp.exp(near) * (1 + error - near) - error).mean()


def _log_chances(output: Output, example: Example) -> Float[Array, " tried"]:
    (first, second), mask = example.columns.T, example.mask
    shares = -(((example.shares - output.shares[example.columns]) / NOISE) ** 2) / 2
    rest = _among(output.scores, mask & (xp.arange(len(mask)) != first[:, None]))
    chances = _among(output.scores, mask)[first] + shares[:, 0]
    then = rest[xp.arange(len(first)), second] + shares[:, 1]
    if output.children is not None:
        kinds = jax.nn.log_softmax(output.children)[example.children - 2]
        chances = chances + xp.where(mask.sum() > 1, kinds, 0)
    return chances + xp.where(example.children > 2, then, 0)


def _among(scores: Array, mask: Array) -> Array:
    return jax.nn.log_softmax(xp.where(mask, xp.clip(scores, -1e4, 1e4), -1e9))

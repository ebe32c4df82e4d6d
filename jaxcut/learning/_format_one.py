"""The network of a policy file of version 1. It reads `features`, which need the host."""

from typing import Any

from jaxcut._backend.namespace import xp
from jaxcut.learning._features import FEATURES
from jaxcut.learning._networks import HIDDEN, MARGIN, Output, Weights
from jaxcut.learning._observations import ColumnFeatures

LAYERS = {"own": (len(FEATURES), HIDDEN), "mixed": (3 * HIDDEN, HIDDEN), "out": (HIDDEN, 2)}


def output_of(weights: Weights, observation: ColumnFeatures) -> Output:
    """For any batch. Each candidate is seen beside the mean and the greatest of all."""

    def layer(name: str, x: Any) -> Any:
        return x @ weights[name][:-1] + weights[name][-1]

    inputs, mask = observation
    own = xp.maximum(layer("own", inputs), 0) * mask[..., None]
    mean = own.sum(-2, keepdims=True) / xp.maximum(mask.sum(-1), 1)[..., None, None]
    seen = xp.broadcast_arrays(own, mean, own.max(-2, keepdims=True))
    out = layer("out", xp.maximum(layer("mixed", xp.concatenate(seen, -1)), 0))
    usual = xp.clip(inputs[..., FEATURES.index("usual_point")] / (1 - 2 * MARGIN), -0.99, 0.99)
    shares = 0.5 + (0.5 - MARGIN) * xp.tanh(xp.arctanh(usual) + out[..., 1])
    return Output(4 * inputs[..., FEATURES.index("log_violation")] + out[..., 0], shares)

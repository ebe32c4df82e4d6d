"""Learning to branch: a tree as pure functions, policies, and their training."""

from jaxcut.learning._environment import Environment, State
from jaxcut.learning._features import FEATURES, features
from jaxcut.learning._graph_observation import GraphFeatures, graph_features
from jaxcut.learning._losses import Example, usual_loss
from jaxcut.learning._networks import Network, Output
from jaxcut.learning._observations import COLUMN_FEATURES, ColumnFeatures, column_features
from jaxcut.learning._policy import Policy
from jaxcut.learning._training import Lesson, train

__all__ = [
    "COLUMN_FEATURES",
    "FEATURES",
    "ColumnFeatures",
    "Environment",
    "Example",
    "GraphFeatures",
    "Lesson",
    "Network",
    "Output",
    "Policy",
    "State",
    "column_features",
    "features",
    "graph_features",
    "train",
    "usual_loss",
]

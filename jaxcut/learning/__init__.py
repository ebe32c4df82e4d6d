"""Branching rules that are learned on a family of models, through the relaxation."""

from jaxcut.learning.inputs import FEATURES, features
from jaxcut.learning.policy import Policy
from jaxcut.learning.training import Lesson, train

__all__ = ["FEATURES", "Lesson", "Policy", "features", "train"]

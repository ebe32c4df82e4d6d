"""Branching rules that are learned on a family of models, through the relaxation."""

from jaxcut.learning._features import FEATURES, features
from jaxcut.learning._policy import Policy
from jaxcut.learning._training import Lesson, train

__all__ = ["FEATURES", "Lesson", "Policy", "features", "train"]

"""The error for a model that cannot be read or stated."""


class ModelError(ValueError):
    """A model is malformed or uses an unsupported feature. The message names the place."""

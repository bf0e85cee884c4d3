"""The one error this package raises."""


class FeederError(Exception):
    """The feeder, or something placed on it, cannot be used. The message names cause and remedy."""

"""The errors this package raises."""


class ProblemError(Exception):
    """The problem or the controller's settings cannot be used. The message names cause and remedy."""


class SolveError(Exception):
    """A numerical solve failed, so there is no schedule to pass on."""

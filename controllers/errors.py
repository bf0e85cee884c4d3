"""The errors this package raises."""


class ProblemError(Exception):
    """The problem or the controller's settings cannot be used. The message names cause and remedy."""


class SolveError(Exception):
    """A numerical solve failed, so there is no schedule to pass on."""


class MessageError(Exception):
    """A message cannot be understood. The text is a clause, to follow the name of whoever carried it."""


class LinkError(Exception):
    """The agents cannot be reached or understood. The message names who, and why."""

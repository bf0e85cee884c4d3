"""The errors that users see."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_SHOWN = 10


class CosimError(Exception):
    """Anything that stops a run. The message names the cause and the remedy."""


class InputError(CosimError):
    """A file, a setting or an output folder cannot be used."""


class SolverError(CosimError):
    """A numerical solve or a negotiation failed, or a controller returned what is not a schedule."""


def all_at_once(faults: Sequence[str]) -> None:
    """Raise one error for all `faults`, if there are any."""
    if faults:
        more = [f"… and {len(faults) - _SHOWN} more."] if len(faults) > _SHOWN else []
        raise InputError("\n".join([*faults[:_SHOWN], *more]))


@contextmanager
def public_errors(where: str = "") -> Iterator[None]:
    """Turn the internal packages' errors into public ones, with `where` in front."""
    from controllers.errors import LinkError, ProblemError, SolveError
    from feeders.errors import FeederError

    try:
        yield
    except (FeederError, ProblemError) as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from error
    except (SolveError, LinkError) as error:
        raise SolverError(str(error)) from error

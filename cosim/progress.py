"""What a run is doing now, and how long each stage took."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """Times the stages, and tells `listener` the stage and what is new in it."""

    def __init__(self, listener: Callable[[str, str], None] | None = None) -> None:
        self.seconds: dict[str, float] = {}
        self._listener, self._stage = listener, ""
        self.within = ""  # the part of a long run that the stages belong to

    @contextmanager
    def stage(self, name: str, detail: str = "") -> Iterator[None]:
        """Count the time spent inside towards `name`."""
        self._stage, start = name, time.perf_counter()
        self.tell(detail)
        yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - start, 3)

    def tell(self, detail: str) -> None:
        """Progress within the present stage."""
        if self._listener:
            self._listener(f"{self.within}: " * bool(self.within) + self._stage, detail)

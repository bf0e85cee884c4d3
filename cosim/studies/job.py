"""One run of a study as a parcel that carries its input files, for a worker that may not share our disk."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TypeVar

from cosim.errors import CosimError, public_errors
from cosim.inputs.tables.files import read_bytes
from cosim.plugins import Plugins
from cosim.scenario.file import as_toml, input_files, with_overrides
from cosim.scenario.model import Scenario

Files = dict[str, bytes]
Outcome = TypeVar("Outcome")


@cache
def release() -> str:
    """The version, with a digest of the code, which may change while the version does not."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for package in ("controllers", "cosim", "feeders", "validation"):
        for path in sorted(x for x in (root / package).rglob("*") if x.suffix in (".py", ".toml", ".dss")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{metadata.version('opendss-cosim')}+{digest.hexdigest()[:8]}"


@dataclass(frozen=True)
class Job:
    """A scenario and the content of every file that it reads, by the client's path."""

    scenario: Scenario
    files: Files
    report: bool = True
    plugins: Plugins = field(default_factory=Plugins)

    @property
    def fingerprint(self) -> str:
        """Changes with any input, and with the release."""
        digest = hashlib.sha256((release() + as_toml(self.scenario)).encode())
        for content in (*self.files.values(), *self.plugins.sources.values()):
            digest.update(hashlib.sha256(content).digest())
        return digest.hexdigest()


class Packer:
    """Reads each input once, however many runs share it."""

    def __init__(self, plugins: Plugins | None = None) -> None:
        self._plugins = plugins or Plugins()
        self._feeders: dict[str, Files] = {}
        self._tables: Files = {}

    def pack(self, scenario: Scenario, report: bool = True) -> Job:
        """The job for `scenario`."""
        for name in (scenario.controller.name, scenario.controller.censor or ""):
            if ":" in name:
                self._plugins.source_of(name)
        files: Files = {}
        for key, path in input_files(scenario):
            if key == "feeder.source":
                files |= self._feeder(path)
            else:
                if str(path) not in self._tables:
                    self._tables[str(path)] = read_bytes(path)
                files[str(path)] = self._tables[str(path)]
        return Job(scenario, files, report, self._plugins)

    def _feeder(self, master: Path) -> Files:
        """A script goes as one flat file, since its includes may lie anywhere."""
        from feeders.opendss.loader import portable_files

        if str(master) not in self._feeders:
            with public_errors():
                content, data_files = portable_files(str(master))
            self._feeders[str(master)] = {str(master): content, **data_files}
        return self._feeders[str(master)]


def perform(job: Job) -> Files | str:
    """The run folder's files, or why there are none."""
    from cosim.pipeline import run_with
    from cosim.progress import Progress
    from cosim.result import run_files

    return on_its_files(
        job,
        lambda x: run_files(
            run_with(Progress(), x, recorded_as=job.scenario, plugins=job.plugins), job.report
        ),
    )


def on_its_files(job: Job, work: Callable[[Scenario], Outcome]) -> Outcome | str:
    """Do `work` on the job's own copies, which are what its fingerprint describes.

    An error becomes its reason.
    """
    with tempfile.TemporaryDirectory(prefix="cosim-") as scratch:
        moved = _unpacked(job, Path(scratch))
        try:
            return work(
                Scenario.model_validate(with_overrides(job.scenario.model_dump(), moved, Path(scratch)))
            )
        except Exception as error:  # whatever it is, it costs this job alone
            reason = str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"
            for key, path in input_files(job.scenario):
                reason = reason.replace(moved[key], str(path))
            return reason


def _unpacked(job: Job, folder: Path) -> dict[str, str]:
    """Write the parcel's files. Returns the new path for each key that names one."""
    named = {key: str(path) for key, path in input_files(job.scenario)}
    # The client may use the other kind of slash.
    moved = {key: folder / key / path.replace("\\", "/").rsplit("/", 1)[-1] for key, path in named.items()}
    data = {
        folder / "feeder.source" / x: content for x, content in job.files.items() if x not in named.values()
    }
    for path, content in ({moved[key]: job.files[name] for key, name in named.items()} | data).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return {key: os.fspath(path) for key, path in moved.items()}

"""One run of a study as a parcel that carries its input files, for a worker that may not share our disk."""

import hashlib
import os
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from cosim.errors import CosimError, public_errors
from cosim.inputs.tables.files import read_bytes
from cosim.scenario.file import as_toml, input_files, with_overrides
from cosim.scenario.model import Scenario

Files = dict[str, bytes]


@dataclass(frozen=True)
class Job:
    """A scenario and the content of every file that it reads, by the client's path."""

    scenario: Scenario
    files: Files
    report: bool = True

    @property
    def fingerprint(self) -> str:
        """Changes with any input, and with the release."""
        digest = hashlib.sha256((metadata.version("opendss-cosim") + as_toml(self.scenario)).encode())
        for content in self.files.values():
            digest.update(hashlib.sha256(content).digest())
        return digest.hexdigest()


class Packer:
    """Reads each input once, however many runs share it."""

    def __init__(self) -> None:
        self._feeders: dict[str, Files] = {}
        self._tables: Files = {}

    def pack(self, scenario: Scenario, report: bool = True) -> Job:
        """The job for `scenario`."""
        files: Files = {}
        for key, path in input_files(scenario):
            if key == "feeder.source":
                files |= self._feeder(path)
            else:
                if str(path) not in self._tables:
                    self._tables[str(path)] = read_bytes(path)
                files[str(path)] = self._tables[str(path)]
        return Job(scenario, files, report)

    def _feeder(self, master: Path) -> Files:
        """A script goes as one flat file, since its includes may lie anywhere."""
        from feeders.opendss.loader import portable_files

        if str(master) not in self._feeders:
            with public_errors():
                content, data_files = portable_files(str(master))
            self._feeders[str(master)] = {str(master): content, **data_files}
        return self._feeders[str(master)]


def perform(job: Job, unpack: bool) -> Files | str:
    """The run folder's files, or why there are none. With `unpack`, inputs come from the parcel."""
    import numba

    from cosim.pipeline import run_with
    from cosim.progress import Progress
    from cosim.result import run_files

    numba.set_num_threads(1)  # the study's other runs have the other cores
    with tempfile.TemporaryDirectory(prefix="cosim-") as scratch:
        moved = _unpacked(job, Path(scratch)) if unpack else {}
        tables = with_overrides(job.scenario.model_dump(), moved, Path(scratch))
        try:
            return run_files(
                run_with(Progress(), Scenario.model_validate(tables), recorded_as=job.scenario), job.report
            )
        except Exception as error:  # whatever it is, it costs this row alone
            reason = str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"
            for key, path in input_files(job.scenario):
                reason = reason.replace(moved.get(key, str(path)), str(path))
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

"""Time a whole `cosim run --no-report` against the same at another commit, taking turns."""

import argparse
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.processes import ROOT, whole_run

parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
parser.add_argument("commit")
parser.add_argument("scenario")
parser.add_argument("settings", nargs="*", metavar="TABLE.KEY=VALUE")
asked = parser.parse_args()
archive = subprocess.run(["git", "archive", asked.commit], cwd=ROOT, capture_output=True, check=True).stdout
with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
    files.extractall(folder, filter="data")
    seconds = [
        [
            whole_run(asked.scenario, *asked.settings, report=False, code=x).seconds
            for x in (Path(folder), ROOT)
        ]
        for _ in range(3)
    ]
then, now = map(median, zip(*seconds, strict=True))
print(f"{asked.commit}: {then:.1f} s. Now: {now:.1f} s. Ratio: {now / then:.2f}")

"""Store the two-node runs anew, after a deliberate change: `python tests/stored/refresh.py`.

format-1, a run folder less its report and figures, is never refreshed: it stands for those that users have.
"""

import tempfile
import zipfile
from pathlib import Path

import cosim

for name in ("paper-1", "two-node-weak", "rolling"):
    with tempfile.TemporaryDirectory() as scratch:
        folder = cosim.run(name).save(Path(scratch, "run"), report=False).parent
        with zipfile.ZipFile(Path(__file__).with_name(f"{name}.zip"), "w", zipfile.ZIP_LZMA) as archive:
            for path in sorted([*folder.glob("*.csv"), folder / "summary.json"]):
                archive.write(path, path.name)

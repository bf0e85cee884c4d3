"""Measure, and write each result into its place in docs/benchmarks.md."""

import argparse
import importlib

from benchmarks.common import DOCS
from tests import data

_BY_MODULE = {
    "paper": ("paper", "paper_solvers"),
    "traffic": ("cases", "ablation", "centralised", "accuracy"),
    "hard": ("hard", "best_effort"),
    "ordinary": ("minimum_current", "other_terms", "capacity"),
    "foresight": ("rolling", "wrong_model"),
    "coverage": ("random_feeders", "feeders", "large", "pandapower"),
    "growth": ("week", "district", "fleet"),
    "trials": ("trial", "uncontrolled"),
    "speed": ("local_solver", "central", "study"),
    "transport": ("transport",),
    "extensions": ("efficiency", "links"),
}
SECTIONS = {name: module for module, names in _BY_MODULE.items() for name in names}
_WITHOUT_DATA = (
    "paper",
    "paper_solvers",
    "random_feeders",
    "pandapower",
    "district",
    "fleet",
    "local_solver",
    "study",
)


def main() -> None:
    """The command."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"Default: all of {', '.join(SECTIONS)}.")
    names, page = parser.parse_args().names or list(SECTIONS), DOCS / "benchmarks.md"
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"there is no benchmark {min(unknown)}")
    for name in names:
        if data.FOLDER is None and name not in _WITHOUT_DATA:
            print(f"Skipped {name}, which {data.REMEDY}.")
            continue
        text = getattr(importlib.import_module(f"benchmarks.{SECTIONS[name]}"), name)()
        print(f"{name}\n{text}\n", flush=True)
        before, start, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
        page.write_text(f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


if __name__ == "__main__":
    main()

"""Measure, and write each result into its place in docs/benchmarks.md."""

import argparse

from benchmarks import coverage, extensions, foresight, growth, speed, traffic, transport
from benchmarks.common import DOCS
from tests import data

SECTIONS = {
    x.__name__: x
    for x in (
        *(traffic.cases, traffic.centralised, traffic.accuracy, traffic.dear, traffic.paper),
        *(coverage.random_feeders, coverage.feeders, coverage.large, coverage.four_bus, coverage.pandapower),
        *(foresight.rolling, growth.command, growth.week, growth.district, growth.fleet),
        *(speed.local_solver, speed.central, speed.study, transport.transport),
        *(extensions.thermal, extensions.efficiency, extensions.links),
    )
}


def main() -> None:
    """The command."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"Default: all of {', '.join(SECTIONS)}.")
    names = parser.parse_args().names or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"there is no benchmark {min(unknown)}")
    if data.FOLDER is None:
        parser.error(f"set {data.VARIABLE} to the folder of test data; docs/contributing.md describes it")
    page = DOCS / "benchmarks.md"
    for name in names:
        text = SECTIONS[name]()
        print(f"{name}\n{text}\n", flush=True)
        before, start, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
        page.write_text(f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}", "utf-8")


if __name__ == "__main__":
    main()

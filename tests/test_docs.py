import re
import shlex
import tomllib
from pathlib import Path

import pytest

from cosim.scenario.model import Scenario
from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("docs/*.md"))
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [x for x in PAGES if BLOCK.search(x.read_text("utf-8"))], ids=lambda x: x.name
)
@pytest.mark.slow
def test_the_manuals_commands_and_code_run(cli, page):
    for language, name, text in BLOCK.findall(page.read_text("utf-8")):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "python":
            exec(text, {})
        elif language == "toml" and "[axes]" not in text:
            Scenario.model_validate({"feeder": {"source": "any"}, **tomllib.loads(text)})
        for line in text.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            done = cli(*words)
            assert (program, done.exit_code) == ("cosim", int(line.endswith("# exits 1"))), done.output


def test_the_scenario_reference_is_the_schemas():
    assert reference.PAGE.read_text("utf-8") == reference.reference()


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *PAGES):
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / target).is_file(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings], page

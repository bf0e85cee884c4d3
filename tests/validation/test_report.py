import csv
import shutil

import pytest
from playwright.sync_api import sync_playwright

import cosim
from tests.circuits import SMALL, write
from validation.report import comparison, study_page

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
NAMES = ["<script>document.title='run'</script>", "<img src=x onerror=alert(1)>", "=1+1", "$\\frac$"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A failing run whose EVs, bus and file have names that mean something in HTML, a spreadsheet or TeX."""
    folder = tmp_path_factory.mktemp("awkward")
    rows = "".join(f"{x},<b>&amp;.1,2025-01-01 18:00,2025-01-01 20:00,10,24\n" for x in NAMES)
    keys = {
        "fleet.file": write(
            folder, "ev_id,node,arrival,departure,initial_kwh,target_kwh\n" + rows, "a&lt;b.csv"
        )
    }
    keys["controller.failures"] = [{"evs": NAMES[:2]}]
    result = cosim.run(cosim.load_scenario(write(folder, SMALL.replace("=end", "=<b>&amp;")), keys))
    table = comparison.tidy([("one", {"x": NAMES[0]}, result.summary), ("two", {"x": NAMES[3]}, NAMES[1])])
    (folder / "study.html").write_bytes(
        study_page.page_files(NAMES[0], table, ["x"], None, {})["report.html"]
    )
    return result.save(folder / "out").parent


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome on the PATH")
@pytest.mark.parametrize(("name", "figures"), [("report.html", 8), ("../study.html", 1)])
def test_a_page_needs_no_network_and_shows_names_as_text(awkward, name, figures):
    address, requests = (awkward / name).resolve().as_uri(), []
    with sync_playwright() as playwright:
        # Without the page's own policy, so that escaping alone is on trial.
        page = playwright.chromium.launch(executable_path=BROWSER).new_page(bypass_csp=True, offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert [x for x in requests if not x.startswith("data:")] == [address]
        assert page.locator("script, b").count() == 0
        assert all(x in page.inner_text("body") for x in NAMES[:2])
        assert page.evaluate("[...document.images].map(x => x.naturalWidth > 0)") == [True] * figures
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_failing_report_leads_with_where_and_when(awkward):
    top = (awkward / "report.html").read_text("utf-8").split("<body>")[1].split("<h2>")[0]
    assert "does not hold" in top and "&lt;b&gt;&amp;amp;.1 is at" in top and "2025-01-01 1" in top


def test_names_stay_text_in_a_spreadsheet_and_come_back_whole(awkward):
    with (awkward / "fleet.csv").open(encoding="utf-8") as file:
        assert [row["ev_id"] for row in csv.DictReader(file)][2] == "'=1+1"
    assert list(cosim.load_result(awkward).fleet["ev_id"]) == NAMES


def test_figures_are_saved_for_papers(weak_folder):
    assert (weak_folder / "figures/voltage.pdf").read_bytes().startswith(b"%PDF")
    assert len(list(weak_folder.glob("figures/*.pdf"))) == len(list(weak_folder.glob("figures/*.png"))) == 8

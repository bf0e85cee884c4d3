"""The HTML report: one page that needs no network and runs no script."""

import base64
from concurrent.futures import BrokenExecutor, Executor
from functools import partial
from typing import Any

import jinja2
import pandas as pd

from validation.report import figure_list, wording
from validation.report.evidence import Evidence
from validation.summary import Summary
from validation.verdict import overload


def page(template: str, files: dict[str, bytes], **values: Any) -> bytes:
    """Fill a template. Every value is escaped, and `image(name)` embeds one of the figures in `files`."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("validation.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = lambda x, spec: "–" if x is None or x != x else format(x, spec)

    def image(name: str) -> str:
        return "data:image/png;base64," + base64.b64encode(files[f"figures/{name}.png"]).decode()

    return environment.get_template(template).render(image=image, **values).encode()


def report_files(
    summary: Summary, evidence: Evidence, iterations: pd.DataFrame, figure_workers: Executor | None = None
) -> dict[str, bytes]:
    """The report and its figures, by path in the run folder. `figure_workers` may share the drawing."""
    names = figure_list.names(summary, evidence, iterations)
    columns = {name: iterations[name].to_numpy() for name in iterations}
    draw = partial(figure_list.figure_files, evidence=evidence, iterations=columns, ev_count=summary.ev_count)
    try:
        drawn = list((figure_workers.map if figure_workers else map)(draw, names))
    except BrokenExecutor:
        drawn = list(map(draw, names))
    files = {path: content for own in drawn for path, content in own.items()}
    html = page(
        "run.html",
        files,
        summary=summary,
        evidence=evidence,
        drawn=names,
        bills=wording.who_pays(evidence.limits_cost) if "bills" in names else "",
        verdict=wording.verdict_word(summary),
        headline=wording.headline(summary),
        findings=wording.findings(summary),
        loading=None if summary.thermal.max_loading is None else overload(summary.thermal),
        worst_errors=list(zip(evidence.worst_places.tolist(), evidence.worst_pu.tolist(), strict=True)),
    )
    return files | {"report.html": html}


def notebook_summary(summary: Summary) -> str:
    """A fragment of HTML."""
    words = {"verdict": wording.verdict_word(summary), "headline": wording.headline(summary)}
    return page("notebook.html", {}, summary=summary, findings=wording.findings(summary), **words).decode()

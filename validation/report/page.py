"""The HTML report: one page that needs no network and runs no script."""

import base64
from concurrent.futures import BrokenExecutor, Executor
from functools import partial
from typing import Any

import jinja2
import pandas as pd

from validation.report import wording
from validation.report.evidence import Evidence
from validation.report.figure_list import figure_files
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
    optional = {
        "censoring": len(iterations),
        "convergence": iterations["objective"].notna().any(),
        "forecast": summary.operation,
        "traffic": summary.operation and summary.operation.mode == "rolling" and len(iterations),
    }
    names = [
        "voltage",
        "network",
        "map",
        *(k for k, x in optional.items() if x),
        "model-error",
        "fleet-power",
        "state-of-charge",
    ]
    columns = {name: iterations[name].to_numpy() for name in iterations}
    draw = partial(figure_files, evidence=evidence, iterations=columns, ev_count=summary.ev_count)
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
        verdict=wording.verdict_word(summary),
        headline=wording.headline(summary),
        findings=wording.findings(summary),
        loading=None if summary.thermal.max_loading is None else overload(summary.thermal),
        worst_errors=list(zip(evidence.worst_places.tolist(), evidence.worst_pu.tolist(), strict=True)),
    )
    return files | {"report.html": html}

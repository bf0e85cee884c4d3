"""The HTML report: one page that needs no network and runs no script."""

import base64
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from validation.report import figures, negotiation, wording
from validation.report.drawing import rendered
from validation.report.evidence import Evidence
from validation.report.feeder_map import feeder_map, has_coordinates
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


def report_files(summary: Summary, evidence: Evidence, iterations: pd.DataFrame) -> dict[str, bytes]:
    """The report and its figures, by path in the run folder."""
    drawings: dict[str, Callable[[Evidence], Figure]] = {
        "voltage": figures.voltage_profiles,
        "model-error": figures.model_error,
        "map": feeder_map,
        "fleet-power": figures.fleet_power,
        "state-of-charge": figures.state_of_charge,
        "network": figures.network,
    }
    if len(iterations):
        drawings["censoring"] = partial(negotiation.censoring, table=iterations, ev_count=summary.ev_count)
    if iterations["objective"].notna().any():
        drawings["convergence"] = partial(negotiation.convergence, table=iterations)
    if summary.operation:
        drawings["forecast"] = figures.forecast
    if summary.operation and summary.operation.mode == "rolling" and len(iterations):
        drawings["traffic"] = partial(negotiation.traffic_by_step, table=iterations)
    files = {
        path: x
        for name, draw in drawings.items()
        for path, x in rendered(name, partial(draw, evidence)).items()
    }
    html = page(
        "run.html",
        files,
        summary=summary,
        evidence=evidence,
        drawn=list(drawings),
        verdict=wording.verdict_word(summary),
        headline=wording.headline(summary),
        findings=wording.findings(summary),
        loading=None if summary.thermal.max_loading is None else overload(summary.thermal),
        worst_errors=list(zip(evidence.worst_places.tolist(), evidence.worst_pu.tolist(), strict=True)),
        has_coordinates=has_coordinates(evidence),
    )
    return files | {"report.html": html}

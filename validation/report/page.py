"""The HTML report: one page that needs no network and runs no script."""

import base64
from functools import partial
from typing import Any

import jinja2
import numpy as np

from validation.report import figures, wording
from validation.report.drawing import rendered
from validation.report.evidence import Evidence
from validation.report.feeder_map import feeder_map, has_coordinates
from validation.verdict import overload

_WORST_POINTS = 5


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


def report_files(evidence: Evidence) -> dict[str, bytes]:
    """The report and its figures, by path in the run folder."""
    summary, case = evidence.summary, evidence.replay.case
    drawings = {
        "voltage": figures.voltage_profiles,
        "model-error": figures.model_error,
        "map": feeder_map,
        "fleet-power": figures.fleet_power,
        "state-of-charge": figures.state_of_charge,
        "network": figures.network,
    }
    if len(evidence.iterations):
        drawings |= {"convergence": figures.convergence, "censoring": figures.censoring}
    files = {
        path: x
        for name, draw in drawings.items()
        for path, x in rendered(name, partial(draw, evidence)).items()
    }
    html = page(
        "run.html",
        files,
        summary=summary,
        standard=case.standard,
        fleet=case.problem.fleet,
        headline=wording.headline(summary),
        findings=wording.findings(summary),
        loading=None if summary.thermal.max_loading is None else overload(summary.thermal),
        worst_errors=_worst_errors(evidence),
        has_coordinates=has_coordinates(case.grid.feeder),
        scenario_text=evidence.scenario_text,
    )
    return files | {"report.html": html}


def _worst_errors(evidence: Evidence) -> list[tuple[str, str, float, float]]:
    """Point, time, linear and nonlinear voltage where the model is furthest off."""
    replay, case = evidence.replay, evidence.replay.case
    error = np.nan_to_num(abs(replay.linear_pu - replay.held_pu))
    worst = [
        (k, int(error[k].argmax())) for k in np.argsort(-error.max(axis=1), kind="stable")[:_WORST_POINTS]
    ]
    return [
        (case.grid.points.names[k], case.times[t], replay.linear_pu[k, t], replay.held_pu[k, t])
        for k, t in worst
    ]

"""The page of a stress test: which errors in the model a schedule survives."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from validation.report.drawing import BLUE, RED, legend_above, new_figure, rendered
from validation.report.page import page
from validation.report.stress_table import by_error, in_words, label
from validation.summary import Summary


def page_files(summary: Summary, table: pd.DataFrame, margin_pu: float) -> dict[str, bytes]:
    """The page and its figure, by path in the folder."""
    errors = by_error(table)
    files = rendered("stress", partial(_figure, table[table["verdict"] != "error"], errors), users_text=True)
    left_out = table[table["verdict"] == "error"].drop_duplicates("key").to_dict("records")
    rows = errors.assign(margin_pu=margin_pu + errors["harm_pu"]).to_dict("records")
    return files | {
        "report.html": page(
            "stress.html", files, summary=summary, words=in_words(errors), rows=rows, left_out=left_out
        )
    }


def _figure(table: pd.DataFrame, errors: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure(1.2 + 0.22 * len(errors), left=2.7)
    place = {name: i for i, name in enumerate(errors["error"])}
    for verdict, style in (("pass", {"color": BLUE, "marker": "o"}), ("fail", {"color": RED, "marker": "x"})):
        own = table[table["verdict"] == verdict]
        rows = [place[label(*x)] for x in zip(own["key"], own["value"], strict=True)]
        axes.plot(own["harm_pu"], rows, linestyle="", label=verdict, alpha=0.7, **style)  # type: ignore[arg-type]
    axes.set_yticks(range(len(place)), list(place))
    axes.set(xlabel="Harm to voltage (p.u.)", ylim=(len(place) - 0.4, -0.6))
    legend_above(figure)
    return figure

"""The trials of a capacity search, summed up by fleet size and by controller."""

import numpy as np
import pandas as pd

_Z = 1.96  # for an interval of 95%


def by_size(trials: pd.DataFrame, planned: int) -> pd.DataFrame:
    """Pass rate with its Wilson interval, and cost and shortfall per EV.

    A size that was stopped early is not `whole`.
    """
    columns = {"passed": trials["verdict"] == "pass"}
    columns |= {f"{x}_per_ev": trials[x] / trials["ev_count"] for x in ("energy_cost", "shortfall_kwh")}
    groups = trials.assign(**columns).groupby(["controller", "ev_count"])
    sizes = groups[list(columns)].mean().rename(columns={"passed": "pass_rate"}).assign(trials=groups.size())
    rate, count = sizes["pass_rate"], sizes["trials"]
    half = _Z * np.sqrt(rate * (1 - rate) / count + (_Z / 2 / count) ** 2)
    low, high = ((rate + _Z**2 / 2 / count + x) / (1 + _Z**2 / count) for x in (-half, half))
    return sizes.assign(
        pass_rate_low=low.clip(0, rate), pass_rate_high=high.clip(rate, 1), whole=count == planned
    )


def capacities(
    found: dict[str, int], ceiling: int, trials: pd.DataFrame, sizes: pd.DataFrame
) -> pd.DataFrame:
    """A row for each controller, with the commonest failure at one EV more."""
    rows = []
    for controller, count in found.items():
        row = {"controller": controller, "ev_count": count, "at_least": count == ceiling}
        row |= {"limited_by": "the ceiling of the search", "where": "", "what": ""}
        own = trials[(trials["controller"] == controller) & (trials["ev_count"] == count + 1)]
        if count < ceiling and len(failed := own[own["verdict"] != "pass"]):
            usual = failed[failed["limited_by"] == failed["limited_by"].mode()[0]]
            row |= (
                usual[usual["where"] == usual["where"].mode()[0]]
                .iloc[0][["limited_by", "where", "what"]]
                .to_dict()
            )
        rows.append(row | (sizes.loc[controller, count].drop("whole").to_dict() if count else {}))
    return (
        pd.DataFrame(rows)
        .reindex(columns=[*list(rows[0])[:6], *sizes.columns.drop("whole")])
        .astype({"trials": "Int64"})
    )


def in_words(row: pd.Series) -> str:
    """One controller's answer."""
    count, bound = row["ev_count"], "at least " if row["at_least"] else ""
    said = f"{row['controller']} hosts {bound}{count:,} {'EV' if count == 1 else 'EVs'}"
    if count:
        said += f" ({row['pass_rate']:.0%} pass; {row['pass_rate_low']:.0%} to {row['pass_rate_high']:.0%})"
    if row["at_least"]:
        return f"{said}, where the search stopped."
    return f"{said}. With one more, in a typical failure, {row['what'].rstrip('.')}."

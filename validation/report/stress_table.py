"""The replays of a stress test, summed up by error."""

import pandas as pd


def label(key: str, value: float) -> str:
    """One error, in words."""
    return {
        "impedance_scale": f"lines {abs(value - 1):.0%} {'longer' if value > 1 else 'shorter'}",
        "wrong_phases": f"{value:.0%} of customers on another phase",
        "source_offset_pu": f"the source {abs(value):g} p.u. {'higher' if value > 0 else 'lower'}",
        "uncontrolled_share": f"{value:.0%} of EVs charging at once",
        "load_scale": f"{abs(value - 1):.0%} {'more' if value > 1 else 'less'} household load",
    }[key]


def by_error(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each error with its worst replay, the most harmful first."""
    own = table[table["verdict"] != "error"].sort_values(
        ["harm_pu", "verdict"], ascending=[False, True], kind="stable"
    )
    own = own.assign(error=list(map(label, own["key"], own["value"])), passed=own["verdict"] == "pass")
    columns = {
        "trials": ("passed", "size"),
        "passed": ("passed", "sum"),
        "harm_pu": ("harm_pu", "max"),
        "what": ("what", "first"),
    }
    return own.groupby("error", sort=False).agg(**columns).reset_index()


def in_words(errors: pd.DataFrame) -> list[str]:
    """What is survived, and what hurts most."""
    survived, failed = (errors[(errors["passed"] == errors["trials"]) == x] for x in (True, False))
    said = [f"The schedule survives {len(survived)} of {len(errors)} errors."]
    said += [f"It survives {'; '.join(survived['error'])}."] * bool(len(survived))
    return said + [f"Worst is {x.error}: {x.what.rstrip('.')}." for x in failed.head(1).itertuples()]

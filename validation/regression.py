"""Whether a run has drifted from a stored one by more than another machine's rounding explains.

Many schedules cost the same, so single EVs' powers are not compared. What they add up to is.
"""

from dataclasses import dataclass
from typing import Protocol
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from controllers.problem.limits import PU_PER_LOADING
from validation.summary import EVERYTHING_SENT, Summary

_BASELINE_SHARE = 0.02  # of the voltage tolerance: no optimiser stands between inputs and baseline
_LOSS_SHARE = 0.05  # of the cost of losses, which the objective does not hold in place
_POINT_FACTOR = 10  # and times it, at single points, whose voltage moves freely between the limits


class Run(Protocol):
    """The parts of a result that are compared."""

    @property
    def summary(self) -> Summary: ...
    @property
    def voltages(self) -> pd.DataFrame: ...
    @property
    def schedule(self) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Tolerances:
    """How far each kind of figure may move."""

    objective_share: float
    voltage_pu: float
    traffic_share: float


@dataclass(frozen=True)
class Finding:
    """One comparison."""

    name: str
    text: str
    drifted: bool

    def __str__(self) -> str:
        return f"{'DRIFT' if self.drifted else 'ok':<6}{self.name:<32}{self.text}"


def _moved(name: str, now: float | None, stored: float | None, allowed: float) -> Finding:
    if now is None or stored is None:
        return Finding(name, f"{stored} -> {now}", now != stored)
    return Finding(
        name, f"{stored:.6g} -> {now:.6g} (may move {allowed:.2g})", not abs(now - stored) <= allowed
    )


def _if_known(name: str, now: float | None, stored: float | None, allowed: float) -> Finding:
    """For a figure that earlier releases did not record."""
    if now is None or stored is None:
        return Finding(name, "unknown in one of the runs", False)
    return _moved(name, now, stored, allowed)


def _terms(summary: Summary) -> tuple[str, str]:
    return summary.existing or "fail", summary.operation.mode if summary.operation else "plan"


def compare(run: Run, stored: Run, tolerances: Tolerances) -> list[Finding]:
    """Every comparison, drifted or not."""
    now, old = run.summary, stored.summary
    found = [
        Finding(
            name, f"{getattr(old, name)} -> {getattr(now, name)}", getattr(old, name) != getattr(now, name)
        )
        for name in ("verdict", "controller", "ev_count")
    ]
    # Costs and earnings can cancel, so the cost of plain charging sets a floor to the scale.
    money = tolerances.objective_share * max(abs(old.objective), 0.1 * abs(old.uncontrolled.objective), 1e-6)
    found.append(_moved("objective", now.objective, old.objective, money))
    found.append(_moved("energy_cost", now.energy_cost, old.energy_cost, 2 * money))
    for name in ("min_pu", "max_pu", "violation_pu", "baseline_violation_pu", "model_error_pu"):
        found.append(
            _moved(
                f"voltage.{name}",
                getattr(now.voltage, name),
                getattr(old.voltage, name),
                tolerances.voltage_pu,
            )
        )
    for name, floor in (("iterations", 5), ("broadcasts", 0.1 * old.ev_count), ("bytes", old.ev_count)):
        counts = getattr(now.communication, name), getattr(old.communication, name)
        least = max(min(x or 0 for x in counts), 1)
        found.append(
            _if_known(f"communication.{name}", *counts, max(tolerances.traffic_share * least, floor))
        )
    for name in EVERYTHING_SENT:
        counts = getattr(now.communication, name), getattr(old.communication, name)
        floor = {"polls": 5, "downlink_messages": 10}.get(name, old.ev_count)
        found.append(
            _if_known(
                f"communication.{name}",
                *counts,
                max(tolerances.traffic_share * min(x or 0 for x in counts), floor),
            )
        )
    found.append(
        _if_known("voltage.harm_pu", now.voltage.harm_pu, old.voltage.harm_pu, tolerances.voltage_pu)
    )
    found.append(
        _if_known(
            "loss_cost", now.loss_cost, old.loss_cost, 2 * money + _LOSS_SHARE * abs(old.loss_cost or 0)
        )
    )
    found += _network_and_targets(now, old, tolerances)
    for name, (new, before) in zip(
        ("limits.existing", "operation.mode"), zip(_terms(now), _terms(old), strict=True), strict=True
    ):
        found.append(Finding(name, f"{before} -> {new}", new != before))
    same_evs = set(run.schedule["ev_id"]) == set(stored.schedule["ev_id"])
    found.append(Finding("ev_id", "the same EVs" if same_evs else "other EVs", not same_evs))
    return found + _voltages(run.voltages, stored.voltages, tolerances.voltage_pu)


def _network_and_targets(now: Summary, old: Summary, tolerances: Tolerances) -> list[Finding]:
    """Loading and unbalance move with single points' voltages, unless a limit holds them."""
    share = _POINT_FACTOR * tolerances.voltage_pu / PU_PER_LOADING / 2  # a tenth, by default
    loading, unbalance = old.thermal.max_loading or 0, old.max_unbalance_percent or 0
    return [
        _moved(
            "thermal.max_loading", now.thermal.max_loading, old.thermal.max_loading, share * max(loading, 0.1)
        ),
        _moved(
            "thermal.baseline_max_loading",
            now.thermal.baseline_max_loading,
            old.thermal.baseline_max_loading,
            _BASELINE_SHARE * share * max(loading, 0.1),
        ),
        _moved(
            "max_unbalance_percent",
            now.max_unbalance_percent,
            old.max_unbalance_percent,
            share * max(unbalance, 1),
        ),
        _if_known(
            "shortfall_kwh", now.shortfall_kwh, old.shortfall_kwh, share * max(old.shortfall_kwh or 0, 1)
        ),
    ]


def as_junit(findings: list[Finding]) -> bytes:
    """One test case for each comparison."""
    failures = sum(x.drifted for x in findings)
    suite = ElementTree.Element(
        "testsuite", name="cosim check", tests=str(len(findings)), failures=str(failures)
    )
    for finding in findings:
        case = ElementTree.SubElement(suite, "testcase", classname="cosim.check", name=finding.name)
        if finding.drifted:
            ElementTree.SubElement(case, "failure", message="".join(filter(str.isprintable, finding.text)))
    return bytes(ElementTree.tostring(suite, "utf-8", xml_declaration=True))


def _voltages(now: pd.DataFrame, stored: pd.DataFrame, tolerance_pu: float) -> list[Finding]:
    now, stored = (x.set_index(["point", "step"]).sort_index() for x in (now, stored))
    if not now.index.equals(stored.index):
        return [
            Finding(
                "voltages.csv",
                f"{len(now.index.symmetric_difference(stored.index))} point-steps are in only one run",
                True,
            )
        ]
    found = []
    for name, factor in (
        ("baseline_pu", _BASELINE_SHARE),
        ("linear_pu", _POINT_FACTOR),
        ("nonlinear_pu", _POINT_FACTOR),
    ):
        gap = (now[name].fillna(0) - stored[name].fillna(0)).abs()
        (point, step), allowed = gap.index[int(np.argmax(gap))], factor * tolerance_pu
        text = f"moved up to {gap.max():.2g}, at {point} in step {step} (may move {allowed:.2g})"
        found.append(Finding(f"voltages.csv {name}", text, bool(gap.max() > allowed)))
    return found

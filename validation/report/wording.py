"""A summary in plain words, for the terminal and the top of the report."""

import numpy as np

from validation.summary import Operated, Outcome, Summary, Voltage
from validation.verdict import overload


def _range(outcome: Outcome | Voltage) -> str:
    return (
        "no known range" if outcome.min_pu is None else f"{outcome.min_pu:.4f} to {outcome.max_pu:.4f} p.u."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def verdict_word(summary: Summary) -> str:
    """A pass that only says "no worse" never stands alone."""
    return summary.verdict.upper() + ": NO WORSE" * (
        summary.existing == "no-worse" and summary.verdict == "pass"
    )


def headline(summary: Summary) -> str:
    """Whether the schedule holds."""
    subject = f"The schedule for {_counted(summary.ev_count, 'EV')} on {summary.feeder.name}"
    if summary.verdict == "fail" and summary.converged is False:
        return f"The negotiation did not converge. {subject} does not hold in OpenDSS."
    if summary.verdict == "fail":
        return (
            f"{subject} does not hold in OpenDSS"
            + "".join(f": {x.text}, at {x.time}" for x in (summary.breaches or [])[:1])
            + "."
        )
    if summary.existing != "no-worse":
        return f"{subject} holds in OpenDSS."
    thermal, beyond = summary.thermal, []
    if summary.voltage.existing:
        beyond.append(f"voltages stay outside them by up to {summary.voltage.violation_pu:.4f} p.u.")
    if thermal.enforced and (thermal.max_loading or 0) > 1.002:
        beyond.append(f"loading reaches {thermal.max_loading:.1%} of a rating.")
    rest = (
        f"That does not mean within limits: {' And '.join(beyond)}"
        if beyond
        else "No limit is broken, either."
    )
    return f"{subject} makes nothing worse in OpenDSS. {rest}"


def findings(summary: Summary) -> dict[str, str]:
    """One or two sentences on each thing that a reader asks first."""
    voltage, other, talk = summary.voltage, summary.uncontrolled, summary.communication
    saving, first = other.energy_cost - summary.energy_cost, summary.history[0]
    collapse = f", and no power flow in {_counted(other.diverged_steps, 'step')}." * bool(
        other.diverged_steps
    )
    compared, volts = (
        summary.controller != "uncontrolled",
        f", or {voltage.min_v:.0f} to {voltage.max_v:.0f} V." if voltage.min_v else "",
    )
    found = {}
    if near := summary.nearest_limit:
        found["Nearest"] = f"To a limit: {near.text}, at {near.time}."
    found["Voltage"] = (
        _range(voltage) + volts + f" Uncontrolled charging gives {_range(other)}{collapse}" * compared
    )
    if voltage.harm_pu is not None and other.harm_pu is not None:
        found["Harm"] = (
            f"At most {voltage.harm_pu:.4f} p.u. beyond both the limits and the voltage without EVs."
        )
        found["Harm"] += f" Uncontrolled charging does {other.harm_pu:.4f} p.u." * compared
    if summary.thermal.max_loading is not None:
        found["Loading"] = overload(summary.thermal)
    if (x := summary.unbalance) and x.max_percent is not None:
        found["Unbalance"] = (
            f"At most {x.max_percent:.2f}%, at bus {x.bus} at {x.time}; {x.baseline_max_percent:.2f}% "
            "without EVs."
        )
    if summary.shortfall_kwh:
        found["Shortfall"] = f"The EVs miss their targets by {summary.shortfall_kwh:,.1f} kWh in all."
    found["Cost"] = (
        f"Energy costs {summary.energy_cost:,.2f}{' (net earnings)' * (summary.energy_cost < 0)}"
        + f", which is {abs(saving):,.2f} {'less' if saving >= 0 else 'more'} than uncontrolled charging"
        * compared
        + f". The objective is {summary.objective:,.3f}."
    )
    if summary.loss_cost is not None:
        against = (
            ""
            if other.loss_cost is None or not compared
            else f", against {other.loss_cost:,.2f} for uncontrolled charging"
        )
        found["Losses"] = f"The losses that the EVs add cost the network {summary.loss_cost:,.2f}{against}."
    if summary.operation:
        found["Future"] = _future(summary, summary.operation)
    if voltage.model_error_pu is not None:
        found["Model"] = f"LinDistFlow was off by up to {voltage.model_error_pu:.2g} p.u."
        if len(summary.history) > 1 < voltage.rounds and first.violation_pu is not None:
            found["Model"] += (
                f" Uncorrected, its schedule broke the limits by {first.violation_pu:.2g} p.u.; "
                f"{voltage.rounds} rounds were run."
            )
    if talk.transmissions and talk.total_bytes and talk.iterations:
        found["Traffic"] = (
            f"{_counted(talk.transmissions, 'transmission')} in all, or "
            f"{talk.transmissions / summary.ev_count:,.1f} "
            f"per EV, and {_counted(talk.total_bytes, 'byte')}. {talk.broadcasts:,} were broadcasts, in "
            f"{_counted(talk.iterations, 'iteration')}."
        )
    elif talk.iterations is None:
        found["Traffic"] = (
            "Unknown."
            if talk.transmissions is None
            else f"{talk.transmissions:,} transmissions, by the controller's own count."
        )
    if summary.verdict == "pass" and summary.exact_model:
        found["Assumes"] = (
            "That the feeder is exactly as its file says. The command cosim stress shows which errors "
            "this pass survives."
        )
    return found


def who_pays(limits_cost: np.ndarray) -> str:
    """From what each EV pays beyond its own optimum."""
    fifth = np.sort(limits_cost)[::-1][: max(1, len(limits_cost) // 5)]
    return (
        f"The EVs pay {limits_cost.sum():,.2f} more for energy than if each followed the price alone. "
        f"{len(fifth):,} of the {len(limits_cost):,} bear {fifth.sum() / limits_cost.sum():.0%} of that."
    )


def _future(summary: Summary, operation: Operated) -> str:
    how = (
        f"Planned anew in {_counted(operation.negotiations, 'step')}"
        if operation.mode == "rolling"
        else "Planned once"
    )
    said = f"{how}, on {operation.forecast}. "
    if (known := operation.foresight_objective) is None:
        return said + f"Even with foresight, {operation.foresight_controller} does harm."
    said += f"With foresight, {operation.foresight_controller} reaches {known:,.3f}"
    if summary.verdict == "fail":
        return said + ", and harms nobody."
    lost = summary.objective - known
    return (
        said
        + f", so not knowing the future costs {lost:,.3f}"
        + (f" ({lost / abs(known):.1%})." if known else ".")
    )


def terminal_lines(summary: Summary) -> list[str]:
    """How the inputs were read, then warnings, then the verdict."""
    return [
        *(f"Input: {note}" for note in summary.notes),
        *(f"Warning: {warning}" for warning in summary.warnings),
        "",
        f"{verdict_word(summary)} ({summary.controller}). {headline(summary)}",
        *(f"  - {reason}" for reason in summary.reasons),
        *(f"  {topic + ':':<11}{text}" for topic, text in findings(summary).items()),
    ]

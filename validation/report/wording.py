"""A summary in plain words, for the terminal and the top of the report."""

from validation.summary import Operated, Outcome, Summary, Voltage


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
    if summary.verdict == "fail" or summary.existing != "no-worse":
        return f"{subject} {'holds' if summary.verdict == 'pass' else 'does not hold'} in OpenDSS."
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
    found = {"Voltage": f"{_range(voltage)} Uncontrolled charging gives {_range(other)}{collapse}"}
    if voltage.harm_pu is not None and other.harm_pu is not None:
        found["Harm"] = (
            f"At most {voltage.harm_pu:.4f} p.u. beyond both the limits and the voltage without EVs. "
            f"Uncontrolled charging does {other.harm_pu:.4f} p.u."
        )
    found["Cost"] = (
        f"Energy costs {summary.energy_cost:,.2f}{' (net earnings)' * (summary.energy_cost < 0)}, which is "
        f"{abs(saving):,.2f} {'less' if saving >= 0 else 'more'} than uncontrolled charging. "
        f"The objective is {summary.objective:,.3f}."
    )
    if summary.loss_cost is not None:
        against = (
            "" if other.loss_cost is None else f", against {other.loss_cost:,.2f} for uncontrolled charging"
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
    if talk.transmissions and talk.total_bytes:
        found["Traffic"] = (
            f"{_counted(talk.transmissions, 'transmission')} in all, or "
            f"{talk.transmissions / summary.ev_count:,.1f} "
            f"per EV, and {_counted(talk.total_bytes, 'byte')}. {talk.broadcasts:,} were broadcasts, in "
            f"{_counted(talk.iterations, 'iteration')}."
        )
    return found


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
        *(f"  {topic + ':':<9}{text}" for topic, text in findings(summary).items()),
    ]

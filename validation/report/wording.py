"""A summary in plain words, for the terminal and the top of the report."""

from validation.summary import Outcome, Summary, Voltage


def _range(outcome: Outcome | Voltage) -> str:
    return (
        "no known range" if outcome.min_pu is None else f"{outcome.min_pu:.4f} to {outcome.max_pu:.4f} p.u."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def headline(summary: Summary) -> str:
    """Whether the schedule holds."""
    holds = "holds" if summary.verdict == "pass" else "does not hold"
    return f"The schedule for {_counted(summary.ev_count, 'EV')} on {summary.feeder.name} {holds} in OpenDSS."


def findings(summary: Summary) -> dict[str, str]:
    """One or two sentences on each thing that a reader asks first."""
    voltage, other, talk = summary.voltage, summary.uncontrolled, summary.communication
    saving, first = other.energy_cost - summary.energy_cost, summary.history[0]
    collapse = (
        f", and no power flow in {_counted(other.diverged_steps, 'step')}" if other.diverged_steps else ""
    )
    found = {
        "Voltage": (
            f"{_range(voltage)} Uncontrolled charging gives {_range(other)}{collapse and collapse + '.'}"
        ),
        "Cost": "Energy costs "
        f"{summary.energy_cost:,.2f}{' (net earnings)' * (summary.energy_cost < 0)}, "
        "which is "
        f"{abs(saving):,.2f} {'less' if saving >= 0 else 'more'} than uncontrolled charging. The "
        f"objective is {summary.objective:,.3f}.",
    }
    if voltage.model_error_pu is not None:
        found["Model"] = f"LinDistFlow was off by up to {voltage.model_error_pu:.2g} p.u."
        if voltage.rounds > 1 and first.violation_pu is not None:
            found["Model"] += (
                f" Uncorrected, its schedule broke the limits by {first.violation_pu:.2g} p.u.; "
                f"{voltage.rounds} rounds were run."
            )
    if talk.iterations:
        found["Traffic"] = (
            f"{_counted(talk.broadcasts, 'broadcast')} and {_counted(talk.bytes, 'byte')} in "
            f"{_counted(talk.iterations, 'iteration')}."
        )
        if summary.controller == "cc-admm":
            found["Traffic"] += f" Censoring silenced {1 - talk.broadcast_share:.0%} of the chances to speak."
    return found


def terminal_lines(summary: Summary) -> list[str]:
    """How the inputs were read, then warnings, then the verdict."""
    return [
        *(f"Input: {note}" for note in summary.notes),
        *(f"Warning: {warning}" for warning in summary.warnings),
        "",
        f"{summary.verdict.upper()} ({summary.controller}). {headline(summary)}",
        *(f"  - {reason}" for reason in summary.reasons),
        *(f"  {topic + ':':<9}{text}" for topic, text in findings(summary).items()),
    ]

"""What a replay breaks and where, in the volts and amps that a planner would quote.

It passes if there is nothing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from feeders.model import LOW_VOLTAGE_V, bus_of
from validation.replay import Replay
from validation.summary import Breach

OWN_SLACK = 1e-3
"""In kW, kVA and kWh: what rounding in a schedule file may add."""


def breaches(replay: Replay, most: int) -> list[Breach]:
    """Up to `most` places of each kind.

    Of the network's limits, the kind that is broken furthest comes first.
    """
    case, times = replay.case, replay.case.times
    found = [
        Breach(
            kind="power flow",
            place="the feeder",
            bus=None,
            time=times[t],
            text="the power flow has no solution",
        )
        for t in np.flatnonzero(~replay.flow.converged)[:1]
    ]
    found += [
        Breach(
            kind="protection",
            place=x.device,
            bus=None,
            time=times[x.step],
            text=f"{x.device} operates ({x.action})",
        )
        for x in replay.trips[:most]
    ]
    for excess_pu, describe in _kinds(replay):
        worst_pu = excess_pu.max(axis=1)
        broken = np.flatnonzero(worst_pu > case.standard.tolerance_pu)
        found += [
            describe(k, int(excess_pu[k].argmax())) for k in broken[np.argsort(-worst_pu[broken])][:most]
        ]
    return found + own_limits_broken(replay)


def nearest_limit(replay: Replay) -> Breach | None:
    """The place that is nearest to any enforced limit."""
    excess_pu, describe = _kinds(replay)[0]
    return describe(*divmod(int(excess_pu.argmax()), excess_pu.shape[1])) if excess_pu.size else None


def _kinds(replay: Replay) -> list[tuple[np.ndarray, Callable[[int, int], Breach]]]:
    standard = replay.case.standard
    describers = [_voltage, *[loading] * standard.thermal, *[unbalance] * bool(standard.unbalance)]
    kinds = [(np.fmax(x, -1), partial(f, replay)) for x, f in zip(replay.judged_pu, describers, strict=True)]
    return [*sorted(kinds, key=lambda x: -x[0].max(initial=-1))]


def _voltage(replay: Replay, point: int, step: int) -> Breach:
    case, v_pu = replay.case, replay.v_pu[point, step]
    name, base_v, standard = case.grid.points.names[point], case.grid.points.base_v[point], case.standard
    limit_pu = standard.v_min_pu if 2 * v_pu < standard.v_min_pu + standard.v_max_pu else standard.v_max_pu
    now, limit = (
        f"{x * base_v:.1f} V ({x:.3f} p.u.)" if base_v < LOW_VOLTAGE_V else f"{x:.4f} p.u."
        for x in (v_pu, limit_pu)
    )
    text = f"{name} is at {now}, against a limit of {limit}"
    return Breach(kind="voltage", place=name, bus=bus_of(name), time=case.times[step], text=text)


def transformer_kva(replay: Replay, conductor: int, step: int) -> tuple[float, float] | None:
    """What all phases of that conductor's winding carry, and its rating; None if it is no transformer's."""
    conductors, standard = replay.case.grid.feeder.conductors, replay.case.standard
    if not conductors.owner[conductor].startswith("transformer."):
        return None
    winding = conductors.label[conductor].rsplit(".", 1)[0] + "."
    own = [i for i, x in enumerate(conductors.label) if x.startswith(winding)]
    rated_kva = (
        conductors.element_rating[conductor] * standard.rating_a[conductor] / conductors.rating_a[conductor]
    )
    return float(replay.loading[own, step].mean() * rated_kva), float(rated_kva)


def loading(replay: Replay, conductor: int, step: int) -> Breach:
    """One conductor's current in one step."""
    case, share = replay.case, replay.loading[conductor, step]
    label, amps = case.grid.feeder.conductors.label[conductor], abs(replay.flow.current_a[conductor, step])
    text = f"{label} carries {amps:,.0f} A, {share:.0%} of its {amps / max(share, 1e-12):,.0f} A"
    if kva := transformer_kva(replay, conductor, step):
        text += f"; all its phases together carry {kva[0]:,.0f} of {kva[1]:,.0f} kVA"
    return Breach(
        kind="loading", place=label, bus=bus_of(label.rsplit(" at ", 1)[1]), time=case.times[step], text=text
    )


def unbalance(replay: Replay, bus: int, step: int) -> Breach:
    """One bus's in one step."""
    case, name, limit = replay.case, replay.case.buses.names[bus], replay.case.standard.unbalance
    text = f"bus {name} has {replay.unbalance[bus, step]:.2%} voltage unbalance"
    text += f", against a limit of {100 * limit:g}%" if limit else ""
    return Breach(kind="unbalance", place=name, bus=name, time=case.times[step], text=text)


def own_limits_broken(replay: Replay) -> list[Breach]:
    """One for each way in which EVs break their own limits, with the worst EV."""
    case, p_kw, q_kvar = replay.case, replay.schedule.p_kw, replay.schedule.q_kvar
    problem = case.problem
    fleet, soc_kwh, kva = problem.fleet, problem.soc_kwh(p_kw), np.hypot(p_kw, q_kvar)
    leaving = np.arange(problem.steps) == np.maximum(fleet.end_step - 1, 0)[:, None]
    excesses = {
        ("draw power while unplugged", "kVA"): kva * ~problem.available,
        ("charge faster than charge_kw", "kW"): p_kw - fleet.charge_kw[:, None],
        ("discharge faster than discharge_kw", "kW"): -p_kw - fleet.discharge_kw[:, None],
        ("run under their min_current_a", "kW"): (problem.least_kw[:, None] - abs(p_kw))
        * (abs(p_kw) > OWN_SLACK),
        ("exceed inverter_kva", "kVA"): kva - fleet.inverter_kva[:, None],
        ("use reactive power that they do not have", "kvar"): abs(q_kvar) * ~fleet.reactive[:, None],
        ("go over max_kwh", "kWh"): soc_kwh - fleet.max_kwh[:, None],
        ("go under min_kwh", "kWh"): fleet.min_kwh[:, None] - soc_kwh,
        ("leave short of their target", "kWh"): (fleet.target_kwh[:, None] - soc_kwh) * leaving,
    }
    found = []
    for (what, unit), excess in excesses.items():
        if count := int((excess > OWN_SLACK).any(axis=1).sum()):
            ev, step = divmod(int(excess.argmax()), problem.steps)
            found.append(
                Breach(
                    kind="targets" if "target" in what else "chargers",
                    place=case.ev_ids[ev],
                    bus=bus_of(case.grid.sites.names[problem.site[ev]].strip().lower()),
                    time=case.times[step],
                    text=f"{count:,} of the EVs {what}: {case.ev_ids[ev]} by {excess[ev, step]:.4g} {unit}",
                )
            )
    return found

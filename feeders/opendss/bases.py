"""The voltage that counts as 1 p.u. at each bus.

There are three witnesses: the script's bases, the windings that feed the bus, and the loads' ratings. The
script's word stands where it fits the windings and the other two do not agree against it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from feeders.errors import FeederError
from feeders.model import LOW_VOLTAGE_V, Load, Nodes, bus_of
from feeders.opendss.supply import System, widest_bus
from feeders.points import span

_SAME, _CLOSE, _FITS, _AT_MOST = 0.02, 0.05, 0.1, 0.2  # ratios between two voltages, less 1
_PLAUSIBLE_PU = (0.7, 1.4)  # without load


def _within(share: float | np.ndarray, one: float | np.ndarray, other: float | np.ndarray) -> np.ndarray:
    return np.abs(one - other) <= share * other


def _winding_v(nodes: Nodes, system: System) -> float:
    """The base that the feeding winding's rating implies."""
    branch, terminal = next(x for x in system.coils if nodes.live[x[0].nodes[x[1]]].any())
    ends = branch.nodes[terminal] if branch.kind != "vsource" else branch.nodes[:, 0]
    between_phases = branch.phases == 1 and nodes.live[ends[:2]].all()
    if nodes.split[system.nodes[0]] and (between_phases or branch.phases > 1):
        return 500 * branch.windings[terminal].kv
    return branch.coil_v(terminal) / (math.sqrt(3) if between_phases else 1)


def _measured_v(nodes: Nodes, system: System) -> float:
    """The same from the volts without load. Between phases, since an open delta floats off earth."""
    phases = widest_bus(nodes, system)
    apart = [abs(nodes.no_load_v[a] - nodes.no_load_v[b]) for a, b in combinations(phases, 2)]
    if not apart or max(apart) < 0.5 * abs(nodes.no_load_v[phases[0]]):
        return float(abs(nodes.no_load_v[phases[0]]))
    return float(max(apart)) / (2 if nodes.split[phases[0]] else math.sqrt(3))


def settle_bases(
    nodes: Nodes,
    systems: list[System],
    loads: Sequence[Load],
    stated_v: np.ndarray,
    given_kv: Sequence[float] | None,
) -> list[str]:
    """Fill `nodes.base_v` from the (n + 1,) bases that the script states. Returns a note on any inferred."""
    at_node: dict[int, list[Load]] = {}
    for load in loads:
        at_node.setdefault(load.legs[0][0], []).append(load)
    nodes.base_v[:], inferred = stated_v, dict[str, tuple[str, float]]()
    for system in (x for x in systems if nodes.live[x.nodes].any()):
        own, wound_v = system.nodes, _winding_v(nodes, system)
        stated, first = stated_v[own], bus_of(nodes.names[system.nodes[0]])
        nodes.base_v[own] = wound_v
        rated = (x.leg_v / span(nodes, x.legs[0]) for node in own.tolist() for x in at_node.get(node, ()))
        ratings = Counter(round(x, 6) for x in rated if _within(1.2 * _FITS, wound_v, x))
        rated_v = ratings.most_common(1)[0][0] if ratings else math.nan
        if given_kv:
            stated = 1000 * np.array(given_kv) / math.sqrt(3)
        if nodes.split[own[0]]:  # people list the volts between its phases, or those of a star with its legs
            halved = stated * math.sqrt(3) / 2
            stated = np.where(abs(halved - wound_v) < abs(stated - wound_v), halved, stated)
            stated = np.where(_within(_SAME, stated, rated_v), rated_v, stated)
        if given_kv:
            nodes.base_v[own] = stated[abs(stated - wound_v).argmin()]
        else:
            backed = _within(_CLOSE, rated_v, stated)
            fits = _within(np.where(backed, _AT_MOST, _FITS), wound_v, stated)
            fits &= backed | ~_within(_SAME, rated_v, wound_v)
            by_rating = _within(_AT_MOST, rated_v, wound_v)
            nodes.base_v[own] = np.where(fits, stated, rated_v if by_rating else wound_v)
            if len(mended := own[~fits & nodes.live[own]]):
                between = 2 if nodes.split[own[0]] else math.sqrt(3)
                level = f"{between * nodes.base_v[mended[0]] / 1000:.4g}"
                inferred.setdefault(level, (bus_of(nodes.names[mended[0]]), stated_v[mended[0]]))
        _refuse_implausible(first, _measured_v(nodes, system) / nodes.base_v[widest_bus(nodes, system)[0]])
    if not inferred:
        return []
    bus, was_v = next(iter(inferred.values()))
    fault = (
        f"has a base of {math.sqrt(3) * was_v / 1000:.4g} kV that does not fit it" if was_v else "has no base"
    )
    return [
        f"In the script, bus {bus} {fault}, so bases of {', '.join(inferred)} kV were inferred from "
        "the windings and the loads' ratings. Set feeder.voltage_bases_kv if the nominal voltages differ."
    ]


def at_nominal(nodes: Nodes, loads: Sequence[Load], nominal_v: float | None) -> list[str]:
    """Put the low-voltage bases at the nominal voltage.

    With none, note where the customers' rating is another.
    """
    low = nodes.base_v < LOW_VOLTAGE_V
    if nominal_v:
        if not (near := low & _within(_AT_MOST, nodes.base_v, nominal_v)).any():
            raise FeederError(
                f"no low-voltage bus is near {nominal_v:g} V. feeder.nominal_volts is from line to neutral."
            )
        nodes.base_v[near] = nominal_v
        return []
    pairs = Counter(
        (round(x.leg_v / span(nodes, x.legs[0])), round(nodes.base_v[x.legs[0][0]]))
        for x in loads
        if low[x.legs[0][0]] and nodes.live[x.legs[0][0]]
    )
    return [
        f"The customers are rated {rated_v} V, but 1 p.u. is {base_v} V. If the limits are meant on their "
        f"rating, set feeder.nominal_volts = {rated_v}."
        for (rated_v, base_v), _ in pairs.most_common(1)
        if _within(_AT_MOST, rated_v, base_v) and not _within(_SAME, rated_v, base_v)
    ]


def _refuse_implausible(bus: str, pu: float) -> None:
    if not _PLAUSIBLE_PU[0] < pu < _PLAUSIBLE_PU[1]:
        raise FeederError(
            f"bus {bus} sits at {pu:.2f} p.u. without load. Check the windings' kV, or set "
            "feeder.voltage_bases_kv to the line-to-line kV of every voltage level."
        )

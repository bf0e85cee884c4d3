"""A meter's channels of import and export, as one net series for each customer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Channel:
    """Mean power over intervals. A reading that the meter marks as missing is NaN."""

    customer: str
    exported: bool
    readings: list[tuple[int, int, float]]  # start and end in seconds, and kW


def net_rows(
    channels: Iterable[Channel], clock: str, spelt: Callable[[np.ndarray], np.ndarray]
) -> list[list[str]]:
    """Import less export. A channel counts from its first reading to its last, with no gap between."""
    by_customer: dict[str, list[Channel]] = {}
    for channel in (x for x in channels if x.readings):
        by_customer.setdefault(channel.customer, []).append(channel)
    found = [["customer", f"start ({clock})", f"end ({clock})", "net load (kW)"]]
    for customer, own in by_customer.items():
        # Of two readings for one interval, the later is a correction.
        spans = [np.array(sorted({x[0]: x for x in channel.readings}.values())).T for channel in own]
        edges = np.unique(np.concatenate([x[:2].ravel() for x in spans]))
        net_kw, importing = np.zeros(len(edges) - 1), np.zeros(len(edges) - 1, bool)
        for channel, (start, end, kw) in zip(own, spans, strict=True):
            at = (np.searchsorted(start, edges[:-1], side="right") - 1).clip(0)
            running = (edges[:-1] >= start[0]) & (edges[:-1] < end[-1])
            net_kw += np.where(
                running, np.where(edges[:-1] < end[at], -kw[at] if channel.exported else kw[at], np.nan), 0
            )
            importing |= running & (not channel.exported or all(x.exported for x in own))
        times, known = spelt(edges).tolist(), np.flatnonzero(importing & np.isfinite(net_kw)).tolist()
        found += [[customer, times[i], times[i + 1], f"{net_kw[i]:.12g}"] for i in known]
    if len(found) == 1:
        raise ValueError("it has no interval readings of real electrical energy or power")
    return found


def wall_clock(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as text."""
    return np.datetime_as_string(seconds.astype("datetime64[s]"))

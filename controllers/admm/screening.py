"""Which of the network's limits are worth a row. Every limit is checked; only the worst are watched."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from controllers.limits import along_rows, total_violation
from controllers.problem import Problem, Schedule

# A row's key packs its step, kind of limit, index and side. Sorting by key sorts by step.
_SHAPE = (1 << 20, 2, 1 << 30, 1 << 8)
_CANDIDATES = 64  # the worst limits of a step, among which its new rows are chosen
_ALIKE = 0.97  # rows at a greater cosine move together, so the worse stands for both
_OUT_OF_REACH_PU = 2e-5  # a row that the whole fleet cannot move this far is no use to watch
_PENALTY_TIMES_COST = 300


@dataclass(frozen=True)
class Rows:
    """M coupling rows by_p·P + by_q·Q ≤ bound, each on the site powers of one step."""

    key: np.ndarray  # (M,) ascending
    step: np.ndarray  # (M,)
    by_p: np.ndarray  # (M, S) p.u. per kW
    by_q: np.ndarray  # (M, S) p.u. per kvar
    bound: np.ndarray  # (M,) p.u.

    def __len__(self) -> int:
        return len(self.key)

    @cached_property
    def by_site(self) -> tuple[np.ndarray, np.ndarray]:
        """by_p and by_q as (S, M), so that an EV reads its own sensitivities in one run."""
        return np.ascontiguousarray(self.by_p.T), np.ascontiguousarray(self.by_q.T)

    def excess(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(M,): how far (S, T) power breaks each row."""
        return along_rows(self.by_p, self.by_q, self.step, p_kw, q_kvar) - self.bound

    def load(self, site: np.ndarray, plan: Schedule, evs: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(N, M): Γp + Ξq, each EV's own part of each row."""
        by_p, by_q = (x[site[evs]] for x in self.by_site)
        return by_p * plan.p_kw[evs][:, self.step] + by_q * plan.q_kvar[evs][:, self.step]

    def charges(self, prices: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """(S, T) twice: what a kW and a kvar cost at each site when the rows have these (M,) prices."""
        by_step = sparse.csr_array((prices, (self.step, np.arange(len(self)))), shape=(steps, len(self)))
        return (by_step @ self.by_p).T, (by_step @ self.by_q).T


def rows_for(problem: Problem, keys: np.ndarray) -> Rows:
    """The rows that `keys` name, with the problem's present sensitivities and bounds."""
    key = np.unique(keys).astype(np.int64)
    step, kind, index, side = np.unravel_index(key, _SHAPE)
    by_p, by_q = np.empty((2, len(key), problem.voltage.r.shape[1]))
    bound = np.empty(len(key))
    for i, limits in enumerate(problem.limits):
        own = kind == i
        by_p[own], by_q[own], bound[own] = limits.rows(index[own], step[own], side[own])
    return Rows(key, np.ascontiguousarray(step), by_p, by_q, bound)


def no_rows(problem: Problem) -> Rows:
    """An empty set of rows."""
    return rows_for(problem, np.empty(0, np.int64))


def every_voltage_key(problem: Problem) -> np.ndarray:
    """The paper's 2·K·T rows."""
    step, index, side = np.indices((problem.steps, len(problem.voltage.r), 2)).reshape(3, -1)
    return np.ravel_multi_index((step, np.zeros_like(step), index, side), _SHAPE)


def penalty(problem: Problem) -> float:
    """The cost of one p.u. of violation in one row.

    It is far above what a limit that can be kept is worth, so only the others give way.
    """
    own_pu_per_kw = np.hypot(problem.voltage.r, problem.voltage.x).max(axis=0, initial=0) / 2
    typical = float(np.median(own_pu_per_kw[problem.site])) if len(problem.site) else 0.0
    return _PENALTY_TIMES_COST * problem.cost_per_kw / max(typical, 1e-7)


class Survey:
    """How a schedule stands against every limit of the linear model."""

    def __init__(self, problem: Problem, schedule: Schedule, earlier: "Survey | None" = None) -> None:
        """An `earlier` survey of the same problem saves the work on sites that have not changed."""
        self._problem = problem
        self.p_kw, self.q_kvar = problem.at_sites(schedule.p_kw), problem.at_sites(schedule.q_kvar)
        self._effects: list[np.ndarray]
        if earlier and earlier._problem is problem:
            change = (self.p_kw - earlier.p_kw, self.q_kvar - earlier.q_kvar)
            self._effects = [
                x + y.effect(*change) for x, y in zip(earlier._effects, problem.limits, strict=True)
            ]
        else:
            self._effects = [limits.effect(self.p_kw, self.q_kvar) for limits in problem.limits]
        self._found = [limits.excess(x) for x, limits in zip(self._effects, problem.limits, strict=True)]
        self.violation_pu = max(float(excess.max(initial=0)) for excess, _ in self._found)
        self.total_pu = sum(total_violation(x) for x, _ in self._found)

    def worst_keys(self, above_pu: float, per_step: int, alike: float = _ALIKE) -> np.ndarray:
        """For each step and kind of limit, the worst rows beyond `above_pu` that are unlike each other."""
        problem, keys = self._problem, [np.empty(0, np.int64)]
        plugged_kva = problem.at_sites(problem.available * problem.fleet.inverter_kva[:, None])
        for kind, (limits, (excess, side)) in enumerate(zip(problem.limits, self._found, strict=True)):
            for t in np.flatnonzero((excess > above_pu).any(axis=0) & plugged_kva.any(axis=0)):
                index = np.flatnonzero(excess[:, t] > above_pu)
                index = _spread(index[np.argsort(-excess[index, t], kind="stable")])
                step, sides = np.full(len(index), t), side[index, t].astype(int)
                by_p, by_q, _ = limits.rows(index, step, sides)
                movable = np.hypot(by_p, by_q) @ plugged_kva[:, t] > _OUT_OF_REACH_PU
                weighted = np.hstack([by_p, by_q]) * np.tile(np.sqrt(plugged_kva[:, t]), 2)
                kept = _unlike(weighted, movable, per_step, alike)
                keys.append(
                    np.ravel_multi_index((step, np.full_like(step, kind), index, sides), _SHAPE)[kept]
                )
        return np.concatenate(keys)


def _spread(ranked: np.ndarray) -> np.ndarray:
    """The head of a ranking and a sample of its tail, so that one bad district cannot hide the others."""
    tail = ranked[_CANDIDATES:]
    return np.append(ranked[:_CANDIDATES], tail[:: len(tail) // _CANDIDATES + 1])


def _unlike(vectors: np.ndarray, eligible: np.ndarray, count: int, alike: float) -> list[int]:
    """Up to `count` vectors, in order, passing over those that point the same way as an earlier choice."""
    unit = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    kept: list[int] = []
    while eligible.any() and len(kept) < count:
        kept.append(int(eligible.argmax()))
        eligible = eligible & (unit @ unit[kept[-1]] < alike)
        eligible[kept[-1]] = False
    return kept


def carried_over(
    values: np.ndarray, old_keys: np.ndarray, new_keys: np.ndarray, fill: np.ndarray | float = 0.0
) -> np.ndarray:
    """`values`, whose last axis follows `old_keys`, laid out by `new_keys` with `fill` for the new rows."""
    moved = np.empty((*values.shape[:-1], len(new_keys)))
    moved[...] = fill
    _, old, new = np.intersect1d(old_keys, new_keys, assume_unique=True, return_indices=True)
    moved[..., new] = values[..., old]
    return moved

"""Every EV's own problem, with the state that warms each solve from the last. Plans are p + jq."""

from dataclasses import dataclass, replace

import numba
import numpy as np

from controllers.errors import SolveError
from controllers.jit import thread_pool
from controllers.local import kernel
from controllers.problem.coupling import Coupling
from controllers.problem.evs import Charging, part_of

_WORTH_A_THREAD = 48  # EVs
_AT_ONCE = 8192  # EVs whose solver is made for one question and dropped


@dataclass(frozen=True)
class Hinge:
    """½·Σ row_weight·ev_weight·max(0, Γp + Ξq + offset)² for each of n EVs."""

    coupling: Coupling
    row_weight: np.ndarray  # (M,)
    ev_weight: np.ndarray  # (n,)
    offset: np.ndarray  # (n, M)


@dataclass(frozen=True)
class NetworkTerms:
    """What the network adds to the own costs of n EVs."""

    charges: np.ndarray | None = None  # (n, T) per kW (real) and per kvar (imaginary)
    rho: np.ndarray | None = None  # (n, T) the weight of ½(p² + q²)
    hinge: Hinge | None = None


class LocalSolver:
    """Solves N local problems side by side. No EV's result depends on another's data."""

    # (n, M) Γp + Ξq + slack + offset, from a solver that has slack variables.
    residual: np.ndarray | None = None

    def __init__(self, charging: Charging, site: np.ndarray | None = None) -> None:
        fleet, self._charging = charging.fleet, charging
        worth, curvature = charging.shortfall_weights
        columns = (
            *(fleet.initial_kwh, fleet.target_kwh, fleet.min_kwh, fleet.max_kwh),
            *(fleet.p_min_kw, fleet.p_max_kw, fleet.inverter_kva),
            *(fleet.charge_efficiency, fleet.discharge_efficiency, fleet.reactive),
            *(charging.spare_kwh, np.full(len(fleet), worth), 1 / curvature),
        )
        self._evs = np.column_stack(columns).astype(float)
        stays = np.column_stack([fleet.first_step, np.maximum(fleet.end_step, fleet.first_step)])
        self._stays = stays.astype(np.int64)
        self._site = np.zeros(len(fleet), np.int64) if site is None else site.astype(np.int64)
        self._warm = np.zeros((len(fleet), charging.steps, kernel.WARM_COLUMNS))
        # With no curvature at all, power would jump with the value of energy and have no root.
        kappa = max(charging.kappa, 1e-7 * charging.cost_per_kw)
        self._weights = (float(charging.step_hours), float(kappa), float(charging.reactive_weight))
        self._tariff = charging.step_hours * np.array([charging.price, charging.feed_in_price], float)
        bounds = charging.bounds
        self._bounds = (bounds.low, bounds.high) if bounds else (np.empty((0, 0), complex),) * 2
        self._no_rows = Coupling.empty(int(self._site.max(initial=0)) + 1, charging.steps)

    def against(self, terms: NetworkTerms, chosen: np.ndarray | None = None) -> np.ndarray:
        """(n, T): the plans of all EVs, or of the `chosen`, that minimise own cost and `terms` together."""
        chosen = np.arange(len(self._evs)) if chosen is None else chosen
        count = len(chosen)
        plans, solved = np.empty((count, self._charging.steps), complex), np.empty(count, bool)
        charges, rho = self._linear_and_quadratic(terms, chosen)
        rows = terms.hinge or Hinge(self._no_rows, np.empty(0), np.ones(count), np.empty((count, 0)))
        by_cell, offset = rows.coupling.by_cell, np.ascontiguousarray(rows.offset)
        cells = (by_cell.indptr.astype(np.int64), by_cell.indices.astype(np.int64, copy=False), by_cell.data)

        def solve(part: slice) -> None:
            own = (
                chosen[part],
                self._evs,
                self._stays,
                self._warm,
                self._bounds,
                self._weights,
                self._tariff,
            )
            hinge = (self._site, cells, rows.row_weight, rows.ev_weight[part], offset[part])
            kernel.solve_fleet(*own, charges[part], rho[part], *hinge, plans[part], solved[part])

        threads = min(numba.config.NUMBA_NUM_THREADS, len(chosen) // _WORTH_A_THREAD)
        if threads > 1:
            size = -(-len(chosen) // threads)
            list(thread_pool().map(solve, [slice(x, x + size) for x in range(0, len(chosen), size)]))
        else:
            solve(slice(None))
        if not solved.all():
            raise SolveError(
                f"The local problem of {(~solved).sum()} EVs could not be solved, the first being number "
                f"{chosen[~solved][0] + 1} of the fleet. Check its figures, or try the central controller."
            )
        return plans

    def _linear_and_quadratic(self, terms: NetworkTerms, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, T) twice: the network's terms and the proximal one together."""
        shape = len(chosen), self._charging.steps
        charges = np.zeros(shape, complex) if terms.charges is None else np.ascontiguousarray(terms.charges)
        rho = np.zeros(shape) if terms.rho is None else np.ascontiguousarray(terms.rho)
        if proximal := self._charging.proximal:
            weight = proximal.weight[chosen]
            charges, rho = charges + proximal.charges[chosen] - weight * proximal.centre[chosen], rho + weight
        return charges, rho


def best_reply(charging: Charging, charges: np.ndarray) -> np.ndarray:
    """Each EV's optimum when it pays these (N, T) charges. It is solved in parts, to keep memory small."""
    reply = np.empty(charges.shape, complex)
    for part in np.array_split(np.arange(len(charges)), len(charges) // _AT_ONCE + 1):
        reply[part] = LocalSolver(part_of(charging, part)).against(NetworkTerms(charges[part]))
    return reply


def paid(charges: np.ndarray, kva: np.ndarray) -> np.ndarray:
    """(N,): what each plan pays of these charges."""
    return (charges.real * kva.real + charges.imag * kva.imag).sum(axis=1)


def regret(charging: Charging, charges: np.ndarray, kva: np.ndarray) -> np.ndarray:
    """(N,): what each EV would save by leaving its plan for its best reply to these charges."""

    def cost(plan: np.ndarray) -> np.ndarray:
        p, q = plan.real, plan.imag
        energy = charging.step_hours * np.where(p > 0, charging.price, charging.feed_in_price) * p
        squares = charging.kappa * p**2 + charging.reactive_weight * q**2
        if charging.proximal:
            squares += charging.proximal.weight * abs(plan - charging.proximal.centre) ** 2 / 2
            squares += (charging.proximal.charges.conj() * plan).real
        return (energy + squares).sum(axis=1) + paid(charges, plan) + charging.shortfall_cost(p)

    return np.maximum(cost(kva) - cost(best_reply(charging, charges)), 0)


def least_paid(charging: Charging, charges: np.ndarray) -> np.ndarray:
    """(N,): the least that each EV could pay of these charges, whatever that cost it otherwise."""
    size = np.maximum(np.maximum(abs(charges.real), abs(charges.imag)).max(axis=1, keepdims=True), 1e-300)
    scaled = charges.real / size + 1j * (charges.imag / size)
    return paid(charges, best_reply(_with_costs(charging, 0.0), scaled))


def nearest_feasible(charging: Charging, kva: np.ndarray) -> np.ndarray:
    """The plans closest to `kva` that keep every EV's own limits."""
    return best_reply(_with_costs(charging, 0.5), -kva)


def _with_costs(charging: Charging, weight: float) -> Charging:
    """With nothing but this weight on p² and q², and with targets as low as they may be."""
    free = np.zeros(charging.steps)
    fleet = replace(charging.fleet, target_kwh=charging.fleet.target_kwh - charging.spare_kwh)
    return Charging(fleet, charging.step_hours, free, free, weight, weight, bounds=charging.bounds)


def centred_q(charging: Charging, site: np.ndarray, terms: Hinge, best: np.ndarray) -> np.ndarray:
    """Where reactive power is free, every q that breaks none of an EV's rows is optimal. Take the middle one.

    An interior-point solver, as in the paper, does much the same. Every step must have rows, in order.
    """
    rows, p_kw, fleet = terms.coupling, best.real, charging.fleet
    room, by_q = -terms.offset - rows.own_load(site, p_kw + 0j), rows.own_load(site, np.full_like(best, 1j))
    edge = np.divide(room, by_q, out=np.zeros_like(room), where=by_q != 0)
    starts = np.searchsorted(rows.step, np.arange(charging.steps))
    rim = np.sqrt(np.maximum(fleet.inverter_kva[:, None] ** 2 - p_kw**2, 0))
    low = np.maximum(np.maximum.reduceat(np.where(by_q < 0, edge, -np.inf), starts, axis=1), -rim)
    high = np.minimum(np.minimum.reduceat(np.where(by_q > 0, edge, np.inf), starts, axis=1), rim)
    free = (low < high) & charging.available & fleet.reactive[:, None]
    return p_kw + 1j * np.where(free, (low + high) / 2, best.imag)

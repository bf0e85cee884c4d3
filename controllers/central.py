"""The problem in cvxpy: the reference that the decentralised controllers are judged by."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from controllers.errors import SolveError
from controllers.local.solver import nearest_feasible
from controllers.problem.accuracy import OF_SLACK
from controllers.problem.constraints import KEYS_PER_STEP, Evaluation, named, sensitivities
from controllers.problem.evs import around, charged
from controllers.problem.statement import Problem
from controllers.problem.working_set import NEAR_PU, Screening
from controllers.rules.open_loop import price_only
from controllers.schedule import Schedule, as_kva, from_kva

SOLVER_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_threads": 1, "accept_unknown": True},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7},
}


class Central:
    """Adds constraints until none outside the working set is broken, and keeps them for the next round."""

    def __init__(self, solver: str = "clarabel", tolerance_pu: float = 1e-4) -> None:
        self._solver, self._tolerance_pu, self._start = solver, tolerance_pu, 0
        self.keys, self.multipliers = np.empty(0, np.int64), np.empty(0)
        self._last: Schedule | None = None
        self._kept: Schedule | None = None

    def turn_to(self, start: int) -> None:
        """The next problem begins at this step, and may have other EVs."""
        self.keys = self.keys - (start - self._start) * KEYS_PER_STEP
        self._last, self._kept, self._start = None, None, start

    def keep(self, schedule: Schedule) -> None:
        """Make it the centre of later trust regions."""
        self._kept = schedule

    def __call__(self, problem: Problem) -> Schedule:
        if self._kept and problem.curvature is not None:
            radius = np.empty(0) if problem.radius is None else problem.radius
            problem = around(problem, as_kva(self._kept), problem.curvature, radius)
        if problem.losses:
            problem = charged(problem, problem.losses.charges[problem.site])
        limits, accuracy_pu = problem.limits, problem.accuracy_pu(self._tolerance_pu)
        screening = Screening(limits, problem.plugged_kva, self._tolerance_pu / 2)
        now = Evaluation(limits, problem.at_sites(as_kva(self._last or price_only(problem))))
        keys, slack_pu = screening.carried(now, self.keys, self.multipliers), 0 * now.slack_pu
        unmet = screening.beyond_slack(now, slack_pu)
        while True:
            keys = np.union1d(keys, screening.worst(now, unmet, -NEAR_PU))
            self._last, self.multipliers = _solve(problem, keys, self._solver)
            now, self.keys = Evaluation(limits, problem.at_sites(as_kva(self._last))), keys
            slack_pu[:] = 0
            np.maximum.at(slack_pu, (named(keys).group, named(keys).step), now.of(keys))
            unmet = screening.beyond_slack(now, (1 + OF_SLACK) * slack_pu)
            if all((x <= accuracy_pu[g]).all() for g, x in unmet.items()):
                return self._last


def _solve(problem: Problem, keys: np.ndarray, solver: str) -> tuple[Schedule, np.ndarray]:
    """The optimum under these constraints, and their multipliers."""
    kva = np.zeros(problem.available.shape, complex)
    if not problem.available.any():
        return from_kva(kva), np.zeros(len(keys))
    model = _Model(problem, keys)
    model.solve(solver)
    if model.burns_energy():
        # The relaxation charges and discharges at once. Hold each step to its net direction.
        model.hold_direction()
        model.solve(solver)
    kva[problem.available] = model.p.value + 1j * model.q.value
    # Solvers keep constraints only to their tolerance; the batteries must keep them exactly.
    return from_kva(nearest_feasible(problem, kva)), model.multipliers()


class _Model:
    """One variable for each plugged-in step of each EV."""

    def __init__(self, problem: Problem, keys: np.ndarray) -> None:
        import cvxpy as cp

        self.problem, self.cp, self.keys = problem, cp, keys
        self.ev, self.step = np.nonzero(problem.available)
        self.fleet = fleet = problem.fleet.subset(self.ev)
        self.p, self.soc = cp.Variable(len(self.ev)), cp.Variable(len(self.ev))
        self.q = cp.Variable(len(self.ev)) if fleet.reactive.any() else cp.Constant(np.zeros(len(self.ev)))
        arriving = self.step == fleet.first_step
        previous = sparse.diags_array(1.0 * ~arriving[1:], offsets=-1, shape=(len(self.ev),) * 2)
        self.stored_kwh = self.soc - previous @ self.soc - arriving * fleet.initial_kwh
        self.lossy = (fleet.charge_efficiency * fleet.discharge_efficiency < 1) & (fleet.p_min_kw < 0)
        self.constraints = [*self._charger(), *self._battery()]
        cost = self._own_cost() + self._targets() + (self._network() if len(keys) else 0)
        self.cost = cost / problem.cost_per_kw

    def _charger(self) -> list[Any]:
        """p_min ≤ p ≤ p_max and p² + q² ≤ s², with q = 0 where it is not on offer, and any bounds by step."""
        fleet, cp, bounds = self.fleet, self.cp, self.problem.bounds
        low, high, limits = fleet.p_min_kw, fleet.p_max_kw, []
        if bounds:
            least, most = bounds.low[self.ev, self.step], bounds.high[self.ev, self.step]
            low, high = least.real.clip(low, high), most.real.clip(low, high)
            limits += [self.q >= least.imag, self.q <= most.imag] if fleet.reactive.any() else []
        if fleet.reactive.any():
            limits.append(cp.SOC(fleet.inverter_kva, cp.vstack([self.p, self.q]), axis=0))
            limits += [] if fleet.reactive.all() else [self.q[~fleet.reactive] == 0]
        return [self.p >= low, self.p <= high, *limits]

    def _battery(self) -> list[Any]:
        """min ≤ soc ≤ max, and each step stores min(η_c·p, p/η_d)·Δ."""
        fleet, multiply = self.fleet, self.cp.multiply
        limits = [self.soc >= fleet.min_kwh, self.soc <= fleet.max_kwh]
        if not self.lossy.any():
            return [*limits, self.stored_kwh == multiply(self._gain(True), self.p)]
        # The convex hull of charging and discharging: under both lines, and over their chord.
        low, high = self._stored(fleet.p_min_kw), self._stored(fleet.p_max_kw)
        chord = (high - low) / np.maximum(fleet.p_max_kw - fleet.p_min_kw, 1e-12)
        limits.append(self.stored_kwh >= low + multiply(chord, self.p - fleet.p_min_kw))
        return limits + [self.stored_kwh <= multiply(self._gain(x), self.p) for x in (True, False)]

    def _gain(self, charging: np.ndarray | bool) -> np.ndarray:
        fleet = self.fleet
        return self.problem.step_hours * np.where(
            charging, fleet.charge_efficiency, 1 / fleet.discharge_efficiency
        )

    def _stored(self, p_kw: np.ndarray) -> np.ndarray:
        return self._gain(p_kw > 0) * p_kw

    def _own_cost(self) -> Any:
        """Δ·price·p + κp² + reactive_weight·q², and what feeding in earns less than the price."""
        problem, cp = self.problem, self.cp
        cost = problem.step_hours * problem.price[self.step] @ self.p
        cost += problem.kappa * cp.sum_squares(self.p) + problem.reactive_weight * cp.sum_squares(self.q)
        if problem.proximal:
            weight, centre = (
                x[self.ev, self.step] for x in (problem.proximal.weight, problem.proximal.centre)
            )
            tilt = problem.proximal.charges[self.ev, self.step] - weight * centre
            for power, slope in ((self.p, tilt.real), (self.q, tilt.imag)):
                cost += weight / 2 @ cp.square(power) + slope @ power
        spread = problem.step_hours * (problem.price - problem.feed_in_price)[self.step]
        return cost + spread @ cp.neg(self.p) if spread.any() else cost

    def _targets(self) -> Any:
        """On leaving, soc ≥ target − shortfall. Returns the shortfall's cost."""
        problem, cp, leaving = self.problem, self.cp, np.flatnonzero(self.step == self.fleet.end_step - 1)
        short_kwh = cp.Variable(len(leaving), nonneg=True) if problem.best_effort else 0
        self.constraints.append(self.soc[leaving] >= self.fleet.target_kwh[leaving] - short_kwh)
        if not problem.best_effort:
            return 0
        (linear, quadratic), evs = problem.shortfall_weights, self.ev[leaving]
        self.constraints.append(short_kwh <= problem.spare_kwh[evs])
        return linear * cp.sum(short_kwh) + quadratic[evs] @ cp.square(short_kwh) / 2

    def _network(self) -> Any:
        """Γ·P + Ξ·Q + the excess without EVs ≤ its group's slack, on the sites' sums. Returns the penalty."""
        problem, cp, (step, group, *_) = self.problem, self.cp, named(self.keys)
        sites = problem.voltage.r.shape[1]
        by_site = sensitivities(problem.limits, self.keys, sites)
        idle_pu = Evaluation(problem.limits, np.zeros((sites, problem.steps), complex)).of(self.keys)
        coupled = np.flatnonzero(np.isin(self.step, step))
        cells, cell = np.unique((self.step * sites + problem.site[self.ev])[coupled], return_inverse=True)
        gather = sparse.csr_array((np.ones(len(cell)), (cell, coupled)), shape=(len(cells), len(self.ev)))
        # Constraints and slacks in kW rather than p.u. keep the solver's tolerances meaningful.
        self.kw_per_pu = scale = 1 / abs(by_site).max(axis=1)
        layout = (step[:, None] * sites + np.arange(sites)).ravel(), sites * np.arange(len(step) + 1)
        rows = sparse.csr_array(
            ((scale[:, None] * by_site).ravel(), *layout), (len(step), problem.steps * sites)
        )
        load = scale * idle_pu
        for by_power, power in ((rows[:, cells].real, self.p), (rows[:, cells].imag, self.q)):
            if power.variables():
                self.constraints.append((at_sites := cp.Variable(len(cells))) == gather @ power)
                load = load + by_power @ at_sites
        slacks, own = np.unique(group * problem.steps + step, return_inverse=True)
        slack_pu = cp.Variable(len(slacks), nonneg=True) / float(np.median(scale))
        self.coupling = load <= cp.multiply(scale, slack_pu[own])
        self.constraints.append(self.coupling)
        linear, quadratic = (
            x[slacks // problem.steps] for x in (problem.penalty.linear, problem.penalty.quadratic)
        )
        return (
            linear @ slack_pu
            + quadratic / float(np.median(scale)) ** 2 @ cp.square(slack_pu.variables()[0]) / 2
        )

    def multipliers(self) -> np.ndarray:
        """(m,) per p.u. An interior-point method leaves a trace on constraints that do not bind."""
        if not len(self.keys):
            return np.empty(0)
        binding = self.coupling.dual_value > -self.coupling.expr.value
        return binding * self.coupling.dual_value.clip(0) * self.kw_per_pu * self.problem.cost_per_kw

    def burns_energy(self) -> bool:
        return not np.allclose(
            self._stored(self.p.value)[self.lossy], self.stored_kwh.value[self.lossy], atol=1e-4
        )

    def hold_direction(self) -> None:
        gain = self._gain(self.stored_kwh.value >= 0)
        self.constraints.append(self.stored_kwh == self.cp.multiply(gain, self.p))

    def solve(self, solver: str) -> None:
        cp = self.cp
        program = cp.Problem(cp.Minimize(self.cost), self.constraints)
        try:
            with warnings.catch_warnings():  # an inaccurate optimum is repaired, then judged by the replay
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                program.solve(solver=solver.upper(), **SOLVER_OPTIONS[solver])
        except cp.SolverError as error:
            raise SolveError(
                f"{solver} failed on the central problem. Try another controller.solver."
            ) from error
        if program.status not in ("optimal", "optimal_inaccurate"):
            raise SolveError(
                f"{solver} found the central problem {program.status}. Try another controller.solver."
            )

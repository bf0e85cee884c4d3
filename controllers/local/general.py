"""An EV's problem as the paper writes it, with slack variables, in a general solver.

It shows that solver's noise.
"""

import warnings
from typing import Any

import numpy as np

from controllers.errors import SolveError
from controllers.local.solver import Hinge, LocalSolver, NetworkTerms, nearest_feasible
from controllers.problem.evs import Charging, part_of


class GeneralSolver(LocalSolver):
    """cvxpy with SCS or Clarabel, each at its own default settings."""

    def __init__(self, charging: Charging, site: np.ndarray, solver: str) -> None:
        super().__init__(charging, site)
        self._solver, self._programs, self._rows = solver.upper(), dict[int, Any](), (object(), np.empty(0))

    def against(self, terms: NetworkTerms, chosen: np.ndarray | None = None) -> np.ndarray:
        """Also leaves each row's `residual`, with the solver's own slack in it."""
        own, hinge = self._charging, terms.hinge
        chosen = np.arange(len(own.fleet)) if chosen is None else chosen
        charges, rho = self._linear_and_quadratic(terms, chosen)
        if hinge and not (
            hinge.coupling is self._rows[0] and np.array_equal(hinge.row_weight, self._rows[1])
        ):
            self._programs, self._rows = {}, (hinge.coupling, hinge.row_weight)
        hinge = hinge if hinge and len(hinge.coupling) else None
        plans, residuals = np.empty(charges.shape, complex), []
        for i, n in enumerate(chosen.tolist()):
            if n not in self._programs:
                self._programs[n] = self._program(n, hinge, i)
            program, p, q, residual = self._programs[n]
            values = {"by_p": charges[i].real, "by_q": charges[i].imag, "rho": rho[i]}
            for name, value in (values | ({"offset": hinge.offset[i]} if hinge else {})).items():
                program.param_dict[name].value = value
            with warnings.catch_warnings(action="ignore"):  # an inaccurate answer is what is being studied
                program.solve(solver=self._solver)
            if p.value is None:
                raise SolveError(f"{self._solver} found EV number {n + 1}'s problem {program.status}.")
            plans[i] = p.value + 1j * q.value
            residuals += [residual.value] if hinge else []
        self.residual = np.array(residuals) if hinge else None
        return nearest_feasible(part_of(own, chosen), plans)

    def _program(self, n: int, hinge: Hinge | None, i: int) -> tuple[Any, Any, Any, Any]:
        import cvxpy as cp

        own, steps = self._charging, self._charging.steps
        ev, plugged = own.fleet.subset(np.array([n])), own.available[n]
        p, q, short = cp.Variable(steps), cp.Variable(steps), cp.Variable(nonneg=True)
        stored = cp.Variable(steps) if (ev.charge_efficiency * ev.discharge_efficiency)[0] < 1 else p
        soc = ev.initial_kwh[0] + own.step_hours * cp.cumsum(stored)
        limits = [
            p <= ev.p_max_kw * plugged,
            p >= ev.p_min_kw * plugged,
            soc >= ev.min_kwh,
            soc <= ev.max_kwh,
        ]
        limits += [
            cp.norm(cp.vstack([p, q]), axis=0) <= ev.inverter_kva,
            cp.multiply(1.0 - plugged * ev.reactive, q) == 0,
        ]
        limits += [soc[-1] >= ev.target_kwh - short, short <= own.spare_kwh[n]]
        limits += (
            []
            if stored is p
            else [stored <= ev.charge_efficiency[0] * p, stored <= p / ev.discharge_efficiency[0]]
        )
        if own.bounds:
            low, high = own.bounds.low[n] * plugged, own.bounds.high[n] * plugged
            limits += [p >= low.real, p <= high.real, q >= low.imag, q <= high.imag]
        linear, quadratic = own.shortfall_weights
        cost = own.step_hours * (own.price @ p + (own.price - own.feed_in_price) @ cp.neg(p))
        cost += own.kappa * cp.sum_squares(p) + own.reactive_weight * cp.sum_squares(q)
        cost += (linear * short + quadratic[n] * cp.square(short) / 2) * own.best_effort
        cost += cp.Parameter(steps, name="by_p") @ p + cp.Parameter(steps, name="by_q") @ q
        cost += cp.Parameter(steps, name="rho", nonneg=True) @ (cp.square(p) + cp.square(q)) / 2
        residual = None
        if hinge:
            rows, count = hinge.coupling, len(hinge.coupling)
            slope = rows.by_site[:, [self._site[n]]].toarray()[:, 0]
            residual = cp.multiply(slope.real, p[rows.step]) + cp.multiply(slope.imag, q[rows.step])
            residual += cp.Variable(count, nonneg=True) + cp.Parameter(count, name="offset")
            cost += cp.sum_squares(cp.multiply(np.sqrt(hinge.row_weight * hinge.ev_weight[i] / 2), residual))
        return cp.Problem(cp.Minimize(cost), limits), p, q, residual

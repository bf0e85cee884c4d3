"""The working set, as the agents have been given it."""

import numpy as np

from controllers.admm.messages.downlink import Rows, packed_rows
from controllers.admm.operator.registry import Registry
from controllers.problem.constraints import KEYS_PER_STEP, named, sensitivities
from controllers.problem.coupling import Coupling
from controllers.problem.limits import Limits


class WorkingSet:
    """The operator's copy of the rows. It changes only by the messages that it writes."""

    def __init__(self, exact: bool) -> None:
        self._exact, self._start = exact, 0
        self.keys, self.coupling = np.empty(0, np.int64), Coupling.empty(0, 0)

    def shifted_keys(self, registry: Registry) -> np.ndarray:
        """The present rows' keys in the registry's window. Those of past steps are negative."""
        return self.keys - (registry.window.start - self._start) * KEYS_PER_STEP

    def begin(self, limits: tuple[Limits, ...], registry: Registry, keys: np.ndarray) -> Rows:
        """Turn to these rows. Those whose sensitivities the agents hold already are not sent again."""
        self._limits, self._registry = limits, registry
        sites, steps = registry.site_kva.shape
        old, by_site = self.shifted_keys(registry), self._sensitivities(keys)
        _, was, now = np.intersect1d(old, keys, return_indices=True)
        if self.coupling.sites == sites and len(was):
            fresh = Rows(**packed_rows(*named(keys[now])[:2], by_site[now], self._exact)).new_rows(
                sites, steps
            )
            same = abs(fresh.by_site - self.coupling.by_site[was]).sum(axis=1) == 0
        else:
            same = np.zeros(len(was), bool)
        kept, new = np.sort(was[same]), np.delete(np.arange(len(keys)), now[same])
        message = Rows(
            opens=True,
            dropped=np.delete(np.arange(len(old)), kept),
            shift=registry.window.start - self._start,
            **packed_rows(*named(keys[new])[:2], by_site[new], self._exact),
        )
        self.keys, self._start = np.append(old[kept], keys[new]), registry.window.start
        self.coupling = message.applied_to(self.coupling, sites, steps)
        return message

    def add(self, keys: np.ndarray) -> Rows:
        """Add these constraints."""
        keys = keys[~np.isin(keys, self.keys)]
        if not len(keys):
            return Rows()
        message = Rows(**packed_rows(*named(keys)[:2], self._sensitivities(keys), self._exact))
        self.keys = np.append(self.keys, keys)
        self.coupling = message.applied_to(self.coupling, *self._registry.site_kva.shape)
        return message

    def _sensitivities(self, keys: np.ndarray) -> np.ndarray:
        """A row is sent only for the sites at which an EV is plugged in."""
        by_site = sensitivities(self._limits, keys, len(self._registry.site_kva))
        by_site *= self._registry.plugged.T[named(keys).step] > 0
        return by_site if self._registry.reactive else by_site.real + 0j

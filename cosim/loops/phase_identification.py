"""Which phase each customer is really on, from how its meter's readings follow the model's three phases."""

import numpy as np
from scipy.spatial import KDTree

from controllers.problem.working_set import NEAR_PU
from feeders.opendss.phases import other_phases
from feeders.opendss.series import Grid
from feeders.points import points_across

_BETTER = 4.0  # times less squared error, so half the error, before the file is doubted
_NEIGHBOURS = 3  # the fewest whose median outvotes one that is itself on a wrong phase


class PhaseIdentification:
    """Of the K watched points of a grid, each of which has a meter."""

    def __init__(self, grid: Grid) -> None:
        own, others = (
            list(zip(grid.points.plus.tolist(), grid.points.minus.tolist(), strict=True)),
            other_phases(grid.feeder),
        )
        choices = [[leg, *others.get(leg, ())] for leg in own]
        self._candidates = points_across(grid.feeder.nodes, (x for legs in choices for x in legs))
        row = {key: i for i, key in enumerate(self._candidates.keys)}
        # (K, 3), the file's first.
        self._rows = np.array([np.resize([row[frozenset(x)] for x in legs], 3) for legs in choices])
        self._errors, self._modelled = np.zeros(self._rows.shape), self._rows[:, 0]
        self._history: list[np.ndarray] = []

    def observe(self, read_pu: np.ndarray, node_v: np.ndarray) -> None:
        """Take one step's (K,) readings, and the model's voltages for that step.

        A few wrong phases put the whole model in error. So each phase of a bus is corrected by the meters
        that the model takes to be most like it.
        """
        v_pu = self._candidates.per_unit(node_v)
        missed_pu = read_pu - v_pu[self._modelled]
        self._history.append(np.nan_to_num(v_pu))
        history = np.array(self._history).T
        count = min(_NEIGHBOURS + 1, len(read_pu))
        nearest = KDTree(history[self._modelled]).query(history[self._rows], range(1, count + 1))[1]
        own = nearest == np.arange(len(read_pu))[:, None, None]
        others = np.take_along_axis(nearest, np.argsort(own, kind="stable"), axis=2)[..., : max(count - 1, 1)]
        expected_pu = v_pu[self._rows] + np.median(missed_pu[others], axis=2)
        self._errors += np.nan_to_num(read_pu[:, None] - expected_pu) ** 2
        self._modelled = self._without_sharing(self._likeliest())

    def offsets_pu(self, read_pu: np.ndarray, node_v: np.ndarray) -> np.ndarray:
        """(K,): how far above the model each point reads. On a wrong phase that would mislead, so it is 0."""
        missed_pu = np.nan_to_num(read_pu - self._candidates.per_unit(node_v)[self._modelled])
        return np.where(self._likeliest() == self._modelled, missed_pu, 0)

    @property
    def moved(self) -> dict[str, str]:
        """Each connection of the file that the model should move, and where to."""
        names = self._candidates.names
        return {names[a]: names[b] for a, b in zip(self._rows[:, 0], self._modelled, strict=True) if a != b}

    def _likeliest(self) -> np.ndarray:
        """The file stands unless another phase fits far better, by more than the model's usual error."""
        clear = self._errors[:, 0] > _BETTER * self._errors.min(axis=1) + NEAR_PU**2
        return self._rows[np.arange(len(clear)), self._errors.argmin(axis=1) * clear]

    def _without_sharing(self, found: np.ndarray) -> np.ndarray:
        """Points and sites must keep their numbers, so none moves onto another's connection."""
        filed = self._rows[:, 0]
        return np.where(np.isin(found, filed) | (np.bincount(found)[found] > 1), filed, found)

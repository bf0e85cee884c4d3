"""What a report draws, reduced to what can be seen. It is kept in the run folder, to draw from later."""

import io
from dataclasses import dataclass, field, fields

import numpy as np

FILE = "evidence.npz"


@dataclass(frozen=True)
class Evidence:
    """Arrays alone. "Three" means without EVs, uncontrolled, and under the schedule."""

    scenario_text: np.ndarray
    times: np.ndarray  # (T,)
    step_hours: np.ndarray
    limits_pu: np.ndarray  # lowest, highest, tolerance
    phases: np.ndarray  # (G,) the names of the groups of points
    envelope_pu: np.ndarray  # (G, 4, 2, T): of the three and of the linear model, the lowest and highest
    dots_pu: np.ndarray  # (2, n) OpenDSS and the linear model
    error_pu: np.ndarray  # (2, T) its range
    worst_places: np.ndarray  # (n, 2) point and time
    worst_pu: np.ndarray  # (n, 2) linear and nonlinear
    power: np.ndarray  # (3, T): uncontrolled kW, and the schedule's kvar and kW
    prices: np.ndarray  # (2, T)
    charge_percent: np.ndarray  # (n + 1, T + 1): some EVs, and the mean of all
    efficiencies: np.ndarray  # (2,) means
    losses_kw: np.ndarray  # (3, T)
    unbalance_percent: np.ndarray  # (3, T), or empty
    loading_percent: np.ndarray  # (3, T), or empty
    default_ratings: np.ndarray  # how many, and of how many
    speaking: np.ndarray  # (EVs, iterations), each cell the mean of those it stands for
    buses: np.ndarray  # (B,) the source first
    edges: np.ndarray  # (E, 2) among them
    coordinates: np.ndarray  # (B, 2), NaN where the script has none
    bus_pu: np.ndarray  # (2, B) the worst voltage, and its excess; NaN where nothing is watched
    load_kw: np.ndarray  # (2, T) true and forecast, or empty
    forecast_pu: np.ndarray  # (2, 2, T) likewise: the lowest and highest without EVs
    # Earlier releases did not keep these.
    marks: np.ndarray = field(default_factory=lambda: np.empty(0))  # (n, 2) the bus and the words of a breach
    # (n, 2) buses that an overloaded element joins.
    marked_edges: np.ndarray = field(default_factory=lambda: np.empty(0))
    # (N,) what each EV pays beyond its own optimum.
    limits_cost: np.ndarray = field(default_factory=lambda: np.empty(0))
    unbalance_limit: np.ndarray = field(default_factory=lambda: np.empty(0))  # in percent, or empty

    @property
    def has_coordinates(self) -> bool:
        """Whether the script places enough buses to draw by."""
        placed = self.coordinates[np.isfinite(self.coordinates[:, 0])]
        return len(np.unique(placed, axis=0)) >= max(2, len(self.buses) / 4)

    def as_bytes(self) -> bytes:
        """The content of its file."""
        np.savez_compressed(buffer := io.BytesIO(), **vars(self))
        return buffer.getvalue()

    @staticmethod
    def from_bytes(content: bytes) -> "Evidence":
        """Nothing is unpickled."""
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return Evidence(**{x.name: arrays[x.name] for x in fields(Evidence) if x.name in arrays})

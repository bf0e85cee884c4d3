"""The typed record behind `summary.json`. A figure is None where no power flow converged to give it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

FORMAT_VERSION = 1


class Record(BaseModel):
    """Read-only. Fields that a later release adds are kept."""

    model_config = ConfigDict(frozen=True, extra="allow", protected_namespaces=())


class Violation(Record):
    """One point's worst step among those with one cause."""

    cause: Literal["caused", "worsened", "existing"]
    point: str
    step: int
    time: str
    baseline_pu: float
    nonlinear_pu: float
    violation_pu: float
    steps: int  # in violation from this cause
    nonlinear_v: float | None = None  # at low voltage


class Voltage(Record):
    """The replay of the final schedule, over all watched points and steps."""

    min_pu: float | None
    max_pu: float | None
    violation_pu: float | None
    baseline_violation_pu: float
    model_error_pu: float | None
    model_error_rms_pu: float | None
    rounds: int
    points: int
    caused: int  # point-steps outside the limits that were inside without EVs
    worsened: int  # that were outside, and are now further out
    existing: int  # that were outside, and are no further out
    worst: list[Violation]
    harm_pu: float | None = None  # the most by which any is outside both the limit and its own baseline
    min_v: float | None = None  # of the low-voltage point with the lowest p.u., if there is one
    max_v: float | None = None


class Breach(Record):
    """One place at which a limit is broken, or the nearest to that, in its worst step."""

    kind: Literal["power flow", "protection", "voltage", "loading", "unbalance", "targets", "chargers"]
    place: str  # a point, conductor, bus, device or EV
    bus: str | None  # at which a map marks it
    time: str
    text: str  # in volts, amps and so on


class Unbalance(Record):
    """Negative over positive sequence voltage, at the three-phase buses with customers."""

    limit_percent: float | None  # None if it is not enforced
    max_percent: float | None
    baseline_max_percent: float
    bus: str | None
    time: str | None
    harm_percent: float | None  # the most by which any is over both the limit and its own baseline


class Thermal(Record):
    """Current as a share of rating, in the most loaded conductor."""

    enforced: bool
    max_loading: float | None
    baseline_max_loading: float | None
    conductor: str | None
    time: str | None
    rating_is_default: bool | None
    harm: float | None = None  # the most by which any is over both its rating and its own baseline
    amps: float | None = None
    rating_a: float | None = None
    total_kva: float | None = None  # of all its phases then, if it is a transformer's
    rated_kva: float | None = None


class Communication(Record):
    """Totals over all rounds.

    All are 0 for controllers that do not talk, and None where a user's does not say.
    """

    iterations: int | None = 0
    broadcasts: int | None = 0
    messages: int | None = 0
    bytes: int | None = 0
    # Of one broadcast from every EV in every iteration: the paper's measure.
    broadcast_share: float | None = 0.0
    repair_bytes: int = 0
    lost_messages: int = 0
    cut_off: list[str] = []  # EVs on their fallback schedule at the end
    graph_parts: int = 1  # the most parts that the working EVs were ever in
    # Everything that was sent, to and from the operator too. None in the runs of earlier releases.
    polls: int | None = None
    uplink_messages: int | None = None
    downlink_messages: int | None = None
    transmissions: int | None = None
    total_bytes: int | None = None
    deliveries: int | None = None  # a transmission counts once for each listener that it is meant for
    turns: int | None = None  # in lockstep


EVERYTHING_SENT = ("polls", "uplink_messages", "downlink_messages", "transmissions", "total_bytes")


class Outcome(Record):
    """What one schedule costs, and what it does to the feeder."""

    objective: float
    energy_cost: float
    min_pu: float | None
    max_pu: float | None
    violation_pu: float | None
    max_loading: float | None
    diverged_steps: int
    harm_pu: float | None = None
    loss_cost: float | None = None


class Round(Outcome):
    """One schedule and its replay."""

    round: int
    change: str  # what was done to the model before this round
    chosen: bool


class CrossCheck(Record):
    """The replay against pandapower's own power flow."""

    method: str
    steps: int  # that were compared
    difference_pu: float | None
    as_given_pu: float | None = None  # at nominal load, against the network exactly as the user gave it


class SelfCheck(Record):
    """The baseline against the script, run plainly in another engine."""

    steps: int  # that were compared
    difference_pu: float
    load: str | None  # at which it is largest
    time: str


class Protection(Record):
    """A protective device or a switch control that acted in the replay."""

    device: str
    step: int
    time: str
    action: str
    caused_by_evs: bool


class ForcedHarm(Record):
    """In the last linear model, every schedule that meets the EVs' targets does at least this harm."""

    harm_pu: float
    ev_ids: list[str]  # that force it, the weightiest first
    times: list[str]
    limits: list[str]  # the points and conductors of which one must suffer it


class Operated(Record):
    """A run whose controller did not know the future."""

    mode: Literal["plan", "rolling"]
    forecast: str  # in words
    forecast_error_pu: float  # the largest, in the voltage without EVs
    foresight_controller: str
    foresight_objective: float | None  # of one plan that knows everything; None if that plan fails
    negotiations: int  # steps in which the controller made a new plan
    kept_plan: list[str]  # the times at which that failed, so that the last plan stood


class FeederFacts(Record):
    """The size of the feeder."""

    name: str
    nodes: int
    loads: int


class Summary(Record):
    """The verdict of a run, and the figures behind it."""

    format_version: int = FORMAT_VERSION
    verdict: Literal["pass", "fail"]
    reasons: list[str]
    controller: str
    ev_count: int
    objective: float
    energy_cost: float
    voltage: Voltage
    thermal: Thermal
    communication: Communication
    uncontrolled: Outcome
    history: list[Round]
    losses_kwh: float | None
    baseline_losses_kwh: float
    max_unbalance_percent: float | None
    cross_check: CrossCheck | None
    feeder: FeederFacts
    charging_log: dict[str, int | float] | None
    notes: list[str]
    warnings: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
    # These are None in the runs of earlier releases.
    existing: Literal["fail", "no-worse"] | None = None
    loss_cost: float | None = None
    self_check: SelfCheck | None = None
    protection: list[Protection] | None = None
    forced_harm: ForcedHarm | None = None
    operation: Operated | None = None
    shortfall_kwh: float | None = None  # by which all EVs together miss their targets
    unbalance: Unbalance | None = None  # also where no customer's bus has three phases
    breaches: list[Breach] | None = None  # the worst places of each kind, the gravest first
    nearest_limit: Breach | None = None  # of a run that breaks none
    exact_model: bool | None = None  # whether the verdict takes the feeder to be as its file says
    converged: bool | None = None  # False if a negotiation was stopped before the agents had agreed

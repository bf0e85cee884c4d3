"""The scenario's keys. Each key's type, default and meaning is stated here and nowhere else."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

MAX_EVS = 100_000
MAX_STEPS = 10_000
MAX_EV_STEPS = 20_000_000
MAX_FIGURE = 1e9

ControllerName = Literal[
    "cc-admm", "admm", "central", "price-only", "uncontrolled", "timer", "droop", "envelopes"
]
PLUGIN_NAME = r"^[\w.-]+:\w+$"
PluginName = Annotated[str, Field(pattern=PLUGIN_NAME)]


def _as_text(value: Any) -> Any:
    """TOML has dates, times and numbers of its own, and users write them where text is meant."""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value) if type(value) is int else value


def flattened(table: Any) -> Any:
    """TOML reads an unquoted `line.a = 1` as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for name, value in table.items():
        inner = flattened(value) if isinstance(value, dict) else None
        flat.update({name: value} if inner is None else {f"{name}.{k}": v for k, v in inner.items()})
    return flat


Text = Annotated[str, BeforeValidator(_as_text)]
ClockTime = Annotated[
    str, Field(pattern=r"^(([01]?\d|2[0-3]):[0-5]\d|24:00)(:00)?$"), BeforeValidator(_as_text)
]
AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Positive = Annotated[float, Field(gt=0)]


def key(default: Any, meaning: str, **bounds: Any) -> Any:
    """A key, with the sentence that the docs and `cosim init` show for it."""
    return Field(default, description=meaning, **bounds)


class Section(BaseModel):
    """One table of a TOML file."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="after")
    def _of_a_sane_size(self) -> Self:
        if huge := [name for name, x in vars(self).items() if isinstance(x, float) and abs(x) > MAX_FIGURE]:
            raise ValueError(f"{huge[0]} is over the limit of {MAX_FIGURE:g} for any figure")
        return self

    def _at_most_one_of(self, *names: str) -> None:
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")


class FeederSettings(Section):
    """The grid."""

    source: str = key(
        ..., "An OpenDSS master file, a pandapower .json, `pandapower:<network>` or `builtin:<name>`."
    )
    voltage_bases_kv: list[Positive] | None = key(
        None, "Line-to-line kV of each level, for scripts that set none."
    )
    frequency_hz: Positive | None = key(None, "For scripts that do not say.")
    nominal_volts: Positive | None = key(
        None, "Low-voltage points are judged on this line-to-neutral voltage, such as 230."
    )


class HorizonSettings(Section):
    """The time that is scheduled."""

    start: Text = key("2025-01-01 12:00", "Date and time, year first.")
    steps: int = key(48, "Number of steps.", ge=1, le=MAX_STEPS)
    step_minutes: int = key(30, "Length of a step.", ge=1, le=1440)
    timezone: str | None = key(
        None, "Such as `Australia/Sydney` or `+10:00`. Without it, clocks never change."
    )


class TableSettings(Section):
    """How to read a table. Needed only where the file leaves it open."""

    file: str | None = key(None, "A CSV, XLSX, JSON, NEM12 or Green Button file.")
    sheet: Text | None = key(None, "The XLSX sheet.")
    columns: dict[str, Text] | None = key(
        None, 'Your header for each of our names, as in `{ time = "Zeit" }`.'
    )
    where: dict[str, Text] | None = key(
        None, 'Keep only rows with these values, as in `{ REGION = "TAS1" }`.'
    )
    decimal: Literal[".", ","] | None = key(None, "The decimal mark.")
    day_first: bool | None = key(None, "Whether 03/04/2025 is the third of April.")
    timezone: str | None = key(None, "The file's clock, if it is not the horizon's.")
    shift_weeks: int | None = key(
        None, "Moves the file's dates later by whole weeks, or earlier if negative.", ge=-9999, le=9999
    )


class SeriesSettings(TableSettings):
    """How to read a table of values over time."""

    stamps: Literal["start", "end"] | None = key(
        None, "The end of its interval that a time marks. Default: start."
    )
    interval_minutes: Positive | None = key(
        None, "The longest that a value holds. Default: the usual spacing."
    )


class LoadSettings(SeriesSettings):
    """The feeder's own demand. With no file: its load shapes, or else a residential day."""

    scale: float = key(1.0, "Multiplies every load.", ge=0)
    unit: Annotated[Literal["multiplier", "kw", "kwh", "w", "wh", "mw", "mwh"] | None, AnyCase] = key(
        None, "Of the values, if the file does not say."
    )
    running_total: bool | None = key(None, "Whether they are a meter's running total, if that is not plain.")
    measures: Literal["customer", "feeder", "shape"] = key(
        "customer",
        "What a measured series is: one load's power, the feeder's total, or a shape for nominal power.",
    )
    assign: Literal["name", "random"] | None = key(None, "How several series find their loads.")
    seed: int = key(0, "For dealing series out at random.", ge=0)


class Band(Section):
    """A price by clock time. It may run past midnight."""

    start: ClockTime
    end: ClockTime
    price: float


class TariffSettings(SeriesSettings):
    """Prices per kWh. With no keys: 0.54 from 14:00 to 20:00, 0.15 from 22:00 to 07:00, otherwise 0.23."""

    unit: Literal["per_kwh", "per_mwh", "cents_per_kwh"] | None = key(None, "Of the file's prices.")
    bands: list[Band] | None = key(None, 'As in `[{ start = "22:00", end = "07:00", price = 0.15 }]`.')
    price: float | None = key(None, "The price outside all bands; with no bands, a flat price.")
    feed_in_price: float | None = key(
        None, "Paid for energy delivered, but never more than that step's price."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._at_most_one_of("file", "bands")
        self._at_most_one_of("file", "price")
        return self


class FleetSettings(TableSettings):
    """The EVs: a fleet table or a charging log in `file`, or else generated."""

    count: int | None = key(None, "EVs to generate, or to draw from a log.", ge=1, le=MAX_EVS)
    share: Positive | None = key(None, "The same, as EVs per customer. A generated fleet has 0.5 by default.")
    seed: int = key(0, "For placing, generating and drawing.", ge=0)
    arrival: ClockTime = key("18:00", "Mean arrival of a generated EV.")
    departure: ClockTime = key("07:00", "Mean departure of a generated EV.")
    spread_hours: float = key(1.5, "Standard deviation of both.", ge=0, le=12)
    energy_kwh: Positive = key(
        12.0, "Mean need of a generated EV; each needs a half to one and a half of it."
    )
    daily: bool = key(False, "Gives a generated EV a stay on every day, not only on the first.")
    energy_unit: Annotated[Literal["kwh", "wh", "mwh"] | None, AnyCase] = key(
        None, "Of a log's energy, if no header says."
    )
    earlier_arrivals: Literal["drop", "prorate"] = key("drop", "A log's stays that began before the horizon.")
    capacity_kwh: Positive = key(60.0, "Battery size, where no column gives it.")
    charge_kw: Positive = key(7.0, "Charger rating, where no column gives it.")
    three_phase_share: float = key(
        0.0, "Of generated or placed EVs, where the bus has three phases.", ge=0, le=1
    )
    three_phase_kw: Positive = key(11.0, "Rating of such a charger, where no column gives it.")
    min_current_a: float = key(
        0.0, "A charger takes nothing, or at least this on each phase. AC chargers have 6.", ge=0
    )
    charger_volts: Positive = key(230.0, "Turns amps into kW, whatever level the feeder is modelled at.")
    charge_efficiency: float = key(1.0, "Where no column gives it.", gt=0, le=1)
    discharge_efficiency: float = key(1.0, "Where no column gives it.", gt=0, le=1)
    discharge: bool = key(True, "False forbids discharging for the whole fleet.")
    reactive: bool = key(True, "False forbids reactive power for the whole fleet.")
    voltage_guard: bool = key(
        False, "Each charger cuts its own power as its own voltage crosses `limits.margin_pu`."
    )
    targets: Literal["firm", "best-effort"] = key(
        "firm", "With `best-effort`, the network's limits come first, and EVs may leave short."
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        self._at_most_one_of("count", "share")
        return self


class CostSettings(Section):
    """What the objective adds to the cost of energy."""

    kappa: float = key(1e-4, "Weight of p², in money per kW² and step. It stands for battery wear.", ge=0)
    reactive_weight: float = key(1e-4, "Weight of q². The paper has 0.", ge=0)
    losses: bool = key(False, "Adds the cost of the network losses that the EVs cause.")


class LimitSettings(Section):
    """What the schedule must keep."""

    v_min_pu: float = key(0.95, "Lowest legal voltage.", gt=0, lt=2)
    v_max_pu: float = key(1.05, "Highest legal voltage.", gt=0, le=2)
    at: Literal["customers", "all"] = key("customers", "`all` adds every energised phase of every bus.")
    tolerance_pu: float = key(1e-4, "The largest violation that still passes.", ge=1e-7, le=0.1)
    existing: Literal["fail", "no-worse"] = key(
        "fail", "With `no-worse`, where the feeder is outside a limit without EVs, that value is the limit."
    )
    thermal: bool = key(False, "Keep everything that has a rating within it too.")
    unbalance_percent: Positive | None = key(
        None, "Negative over positive sequence, at three-phase buses with customers. EN 50160 has 2."
    )
    margin_pu: float = key(
        0.0, "Controllers plan this far inside the voltage limits. The verdict uses the limits.", ge=0
    )
    ratings: Annotated[dict[str, Positive] | None, BeforeValidator(flattened)] = key(
        None, 'kVA of transformers and amps of the rest, as in `{ "transformer.tr1" = 250 }`.'
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError("v_min_pu must be below v_max_pu")
        if 2 * self.margin_pu >= self.v_max_pu - self.v_min_pu:
            raise ValueError("margin_pu leaves no room between v_min_pu and v_max_pu")
        return self


class Failure(Section):
    """EVs or links that are out from iteration `at`, and back at `until`."""

    evs: list[Text] = []
    share: float = Field(0.0, ge=0, le=1)
    links: list[Annotated[list[Text], Field(min_length=2, max_length=2)]] = []
    at: int = Field(1, ge=1)
    until: int | None = None

    @model_validator(mode="after")
    def _meaningful(self) -> Self:
        if not (self.evs or self.share or self.links):
            raise ValueError("name the evs, share or links that fail")
        if self.until is not None and self.until <= self.at:
            raise ValueError("until must come after at")
        return self


class ControllerSettings(Section):
    """Who makes the schedule. Keys that the chosen controller does not use are ignored."""

    name: ControllerName | PluginName = key(
        "cc-admm", "The controller, or `module:function` from a `--plugin`."
    )
    delay_minutes: float = key(10.0, "For `timer`: the longest random delay.", ge=0, le=1440)
    droop_pu: Positive = key(0.02, "For `droop`: how far above `v_min_pu` its power is full.")
    local_solver: Literal["exact", "clarabel", "scs"] = key(
        "exact", "For each EV's own problem in ADMM. The last two are slow, and go through cvxpy."
    )
    censor: PluginName | None = key(
        None, "For `cc-admm`: a censoring rule, as `module:class` from a `--plugin`."
    )
    solver: Literal["clarabel", "scs"] = key("clarabel", "For `central`.")
    graph: str = key(
        "complete", "`complete`, `ring:<neighbours>`, `random:<neighbours>`, `feeder` or an edge list."
    )
    seed: int = key(0, "For the random graph, losses, failures and delays.", ge=0)
    step_size: Positive | None = key(None, "The paper's c, for kW and p.u.². Default: automatic, row by row.")
    gamma: Positive | None = key(None, "With `epsilon`, the paper's threshold γ·εᵏ. Default: adaptive.")
    epsilon: float | None = key(None, "See `gamma`.", gt=0, lt=1)
    turn_share: float | None = key(
        None,
        "Of the iterations in which an EV may speak, on a complete graph. Default: 0.4, and 1 for `admm`.",
        gt=0,
        le=1,
    )
    max_iterations: int = key(3000, "In each round.", ge=1)
    stop_early: bool = key(True, "False runs all of `max_iterations`, as the paper does.")
    rows: Literal["screened", "all"] = key(
        "screened", "`all` watches every voltage limit, as the paper does."
    )
    encoding: Literal["compact", "exact"] = key("compact", "`exact` sends whole vectors of doubles.")
    loss_probability: float = key(0.0, "Of each message to each neighbour.", ge=0, lt=1)
    beacons: bool = key(True, "Find and repair lost messages. False is the plain algorithm.")
    failures: list[Failure] | None = key(
        None,
        'As in `[{ evs = ["ev3"], at = 10, until = 50 }, { share = 0.05 }, { links = [["ev1", "ev2"]] }]`.',
    )
    transport: Literal["memory", "helics"] = key(
        "memory", "`helics` runs the agents in processes of their own."
    )
    processes: int = key(2, "With `helics`, the agents are dealt among this many.", ge=1, le=1000)
    broker: str | None = key(
        None,
        "With `helics`, join this `host:port` and wait for `processes` groups from `cosim agents`.",
        pattern=r"^(tcp://)?[\w.-]+:\d{1,5}$",
    )
    core: Literal["zmq", "zmq_ss"] = key("zmq", "The HELICS core type of that broker.")
    timeout_seconds: Positive = key(60.0, "With `helics`, the longest wait for a process to join or answer.")
    record: bool = key(
        True, "False leaves objective and violation out of `iterations.csv`, which saves time."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.gamma is None) != (self.epsilon is None):
            raise ValueError("give both gamma and epsilon, or neither")
        if self.broker and self.transport != "helics":
            raise ValueError('a broker needs transport = "helics"')
        if any(max(x.at, x.until or 0) > self.max_iterations for x in self.failures or ()):
            raise ValueError("failures must begin and end within max_iterations")
        return self


class ReplaySettings(Section):
    """The check in the nonlinear power flow."""

    controls: Literal["live", "held"] = key(
        "live", "`held` keeps taps and capacitors as they are without EVs."
    )
    max_rounds: int = key(
        12,
        "Of scheduling and replaying. 1 is the paper's open loop. A second start may add a third as many.",
        ge=1,
        le=1000,
    )


class OperationSettings(Section):
    """When plans are made."""

    mode: Literal["plan", "rolling"] = key(
        "plan",
        "`plan` makes one schedule beforehand. `rolling` plans again at each step, and applies that step.",
    )
    lookahead_hours: Positive = key(24.0, "How far each rolling plan looks, never past the horizon.")
    measurements: Literal["present", "previous"] = key(
        "present", "With `previous`, a rolling plan knows only the readings of steps that have ended."
    )


class MismatchSettings(Section):
    """How the real feeder differs from its file. Controllers plan on the file, and the verdict does not."""

    impedance_scale: float = key(1.0, "Of every line's length.", gt=0, le=100)
    wrong_phases: float = key(
        0.0, "Share of single-phase customers, with their EVs, that are on another phase.", ge=0, le=1
    )
    source_offset_pu: float = key(0.0, "Added to the source's voltage.", ge=-0.2, le=0.2)
    uncontrolled_share: float = key(0.0, "Of EVs that ignore their schedule and charge at once.", ge=0, le=1)
    seed: int = key(0, "For choosing those customers and EVs.", ge=0)

    @property
    def of_the_feeder(self) -> bool:
        """Whether the circuit itself differs."""
        return bool(self.impedance_scale != 1 or self.wrong_phases or self.source_offset_pu)


class ForecastSettings(Section):
    """What the controller believes. The replay and the verdict always use the truth."""

    load: str = key(
        "perfect", "`perfect`, `previous-day`, or a file that is read as `load.file` is. PV goes with it."
    )
    load_scale: float = key(1.0, "Multiplies the forecast: 0.9 is 10% too low.", ge=0)
    arrivals: Literal["known", "unknown"] = key(
        "known", "With `unknown`, an EV exists from the step in which it plugs in. For rolling mode only."
    )

    @property
    def load_is_perfect(self) -> bool:
        """Whether the forecast of load is the truth."""
        return self.load == "perfect" and self.load_scale == 1


class Scenario(Section):
    """Everything that a run depends on. `load_scenario` makes one from a file."""

    feeder: FeederSettings
    horizon: HorizonSettings = HorizonSettings()
    load: LoadSettings = LoadSettings()
    tariff: TariffSettings = TariffSettings()
    fleet: FleetSettings = FleetSettings()
    cost: CostSettings = CostSettings()
    limits: LimitSettings = LimitSettings()
    controller: ControllerSettings = ControllerSettings()
    replay: ReplaySettings = ReplaySettings()
    operation: OperationSettings = OperationSettings()
    forecast: ForecastSettings = ForecastSettings()
    mismatch: MismatchSettings = MismatchSettings()

    @property
    def foresight(self) -> bool:
        """Whether one plan is made, with full knowledge."""
        return self.operation.mode == "plan" and self.forecast.load_is_perfect

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.forecast.arrivals == "unknown" and self.operation.mode != "rolling":
            raise ValueError('forecast.arrivals = "unknown" needs operation.mode = "rolling"')
        if self.operation.measurements == "previous" and self.operation.mode != "rolling":
            raise ValueError('operation.measurements = "previous" needs operation.mode = "rolling"')
        return self

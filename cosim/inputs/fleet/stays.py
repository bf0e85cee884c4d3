"""When each row of a fleet table or a charging log arrives and departs."""

from dataclasses import replace

import pandas as pd

from cosim.inputs.tables.table import Table
from cosim.inputs.tables.words import says
from cosim.inputs.time.dates import DAY, joined, read_stamps
from cosim.inputs.time.horizon import Horizon, stay_instants
from cosim.inputs.time.rows import data_rows
from cosim.inputs.time.timing import HOURS, MINUTES, kind_of_time
from cosim.inputs.time.zones import named_zone

_ARRIVE = (
    "(arrival|arrive|arrived|start|started|startplugin|plugin|pluggedin|connect|connected|connection|begin|created|"
    "beginn|ladebeginn|ankunft|debut|arrivee|inicio|llegada|inizio|aankomst)"
)
_LEAVE = (
    "(departure|depart|departed|end|ended|stop|endplugout|plugout|unplug|unplugged|disconnect|disconnected|"
    "disconnection|leave|ende|ladeende|abfahrt|fin|salida|fine|vertrek|eind|slutt?)"
)
_EVENT = "(utc)?(session|transaction|charge|charging|date|time|datum|heure|fecha|hora)?(de)?"
_WHEN = "(time|datetime|dateandtime|timestamp|at|dt|zeit|tid|tijd)?(utc|gmt|local|cet)?"
_DAY = "(date|day|datum|dato)"
STAY_COLUMNS = {
    "arrival": f"(?!date|datum|fecha){_EVENT}{_ARRIVE}{_WHEN}",
    "departure": f"(?!date|datum|fecha){_EVENT}{_LEAVE}{_WHEN}",
    "arrival_date": f"{_EVENT}{_ARRIVE}{_DAY}|(date|datum|fecha)(de)?{_ARRIVE}|date|datum",
    "departure_date": f"{_EVENT}{_LEAVE}{_DAY}|(date|datum|fecha)(de)?{_LEAVE}",
}


def read_stays(table: Table, horizon: Horizon, required: bool) -> tuple[Table, pd.DataFrame]:
    """The rows that are data, and their instants. Each comes from one column, or from a date and a time."""
    dates = [table.find("arrival_date"), table.find("departure_date")]
    one_date, times = dates[0] is not None and dates[1] is None, list[int | None]()
    for name, words, date in zip(("arrival", "departure"), (_ARRIVE, _LEAVE), dates, strict=True):
        table, own = _with_clock(table, name, words, dates[0] if one_date else date)
        dates[len(times)], time = own
        times.append(time)
    if dates[0] is None and times[0] is None:
        table.column("arrival")
    if times[1] is None and (dates[1] is None or one_date):
        if required or table.find("duration_hours") is None:
            table.column("departure")
        dates[1], times[1] = dates[0], times[0]  # the log's durations will move it
    columns = [joined(table, date, time) for date, time in zip(dates, times, strict=True)]
    table = table.rows(keep := data_rows(table, columns, timeless_data=True))
    _refuse_unused_times(table, dates, times)
    zones = [
        next(filter(None, (named_zone(table.header[i]) for i in pair if i is not None)), None)
        for pair in zip(times, dates, strict=True)
    ]
    arrival, departure = read_stamps(table, [x[keep] for x in columns], required, zones[0] or zones[1])
    departure = replace(departure, zone=zones[1] or departure.zone)
    if one_date and times[1] is not None and not columns[1][keep].equals(table.cells[times[1]]):
        departure.wall[departure.wall < arrival.wall] += DAY  # a clock time on the morning after
    instants = stay_instants(table, horizon, arrival, departure)
    stays = pd.DataFrame(dict(zip(("arrival", "departure"), instants, strict=True)), index=table.cells.index)
    if stays.notna().any(axis=None):
        table.facts["span"] = horizon.span(stays.to_numpy())
    return table, stays


def _with_clock(
    table: Table, name: str, words: str, date: int | None
) -> tuple[Table, tuple[int | None, int | None]]:
    """The date and time columns of one end of a stay. Hours and minutes may have columns of their own."""
    time = table.find(name)
    if time is not None and kind_of_time(table.cells[time], "", True) == "date":
        date, time = time, None
    own = [i for i in table.unused() if says(table.header[i], words, f"^{words}({HOURS}|{MINUTES})$")]
    hours, minutes = (
        [i for i in own if says(table.header[i], x, f"{words}({x})$")] for x in (HOURS, MINUTES)
    )
    dated = date is not None and kind_of_time(table.cells[date], "", True) == "date"
    if time is None and dated and len(hours) == 1:
        table.used[time := hours[0]] = name
    if time is not None and len(minutes) == 1 and table.cells[time].str.fullmatch(r"\d*").all():
        table.used[minutes[0]], cells = "", table.cells.copy()
        cells[time] = (cells[time] + ":" + cells[minutes[0]].str.zfill(2)).where(cells[time] != "", "")
        table = replace(table, cells=cells)
    return table, (date, time)


def _refuse_unused_times(table: Table, dates: list[int | None], times: list[int | None]) -> None:
    """Dates alone mean midnight, unless another column has the hours."""
    for name, date, time in zip(("arrival", "departure"), dates, times, strict=True):
        if time is None and date is not None and kind_of_time(table.cells[date], "", True) == "date":
            unused = [
                table.header[i]
                for i in table.unused()
                if kind_of_time(table.cells[i], table.header[i]) in ("clock", "count")
            ]
            if unused:
                raise table.error(
                    f"{table.header[date]!r} has no time of day, which "
                    f"{' or '.join(map(repr, unused))} may hold. {table.mapping_advice(name)}"
                )

"""A schedule that was made elsewhere."""

import numpy as np
import pandas as pd

from controllers.problem.statement import Problem
from controllers.schedule import Schedule
from cosim.errors import all_at_once
from cosim.inputs.notes import Notes
from cosim.inputs.tables.numbers import numbers, quantity
from cosim.inputs.tables.reader import read_table
from cosim.inputs.tables.words import COLUMNS
from cosim.scenario.model import TableSettings


def read_schedule(path: str, ev_ids: list[str], problem: Problem, notes: Notes) -> Schedule:
    """Columns ev_id, step (from 0), p_kw and q_kvar. Steps that have no row are idle."""
    table = read_table(TableSettings(file=path), "", COLUMNS["schedule"])
    if not len(table):
        raise table.error("it has a header but no rows.")
    names, step = table.text(table.column("ev_id")), numbers(table, table.column("step"))
    ev = pd.Index(ev_ids).get_indexer(names)
    rules = {
        "the fleet has no EV {0!r}. Replay it with the scenario that it was made for": ev < 0,
        f"step {{1:g}} is not a whole number from 0 to {problem.steps - 1}": ~np.isin(
            step, np.arange(problem.steps)
        ),
        "EV {0} has a second row for step {1:g}. Keep one": pd.MultiIndex.from_arrays(
            [ev, step]
        ).duplicated(),
    }
    for rule, broken in rules.items():
        all_at_once(
            [
                table.fault(rule.format(names.iloc[i], step[i]) + ".", names.index[i])
                for i in np.flatnonzero(broken)
            ]
        )
    p_kw, q_kvar = np.zeros((2, *problem.available.shape))
    cells = (ev, step.astype(int))
    p_kw[cells] = quantity(table, table.column("p_kw"), "kw")
    if (position := table.find("q_kvar")) is not None:
        q_kvar[cells] = quantity(table, position, "kvar")
    else:
        table.refuse_near_miss("q_kvar")
        table.how.append("no q_kvar, so 0")
    absent = problem.available.copy()
    absent[cells] = False
    if absent.any():
        notes.warnings.append(
            f"{table.path.name} has no row for {absent.sum():,} plugged-in steps; they are idle."
        )
    table.tell(notes)
    return Schedule(p_kw, q_kvar)

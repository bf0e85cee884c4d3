"""The product against other runs of the same feeder. An unexplained difference is never a pass."""

from cosim.inputs.notes import Notes
from feeders.opendss import plain
from feeders.opendss.loader import is_pandapower
from validation.case import Case
from validation.replay import Replay
from validation.summary import CrossCheck, SelfCheck

_ADVICE = "Its figures cannot be trusted. Please report this, with the feeder."


def self_check(case: Case) -> tuple[SelfCheck, list[str]]:
    """The summary's `self_check`, and the reason to fail if there is one."""
    found = plain.self_check(case.grid, case.baseline)
    record = SelfCheck(
        steps=found.steps, difference_pu=found.difference_pu, load=found.load, time=case.times[found.step]
    )
    reason = (
        f"The baseline differs from the script run plainly in OpenDSS, by {record.difference_pu:.2g} p.u. "
        f"at load {record.load} at {record.time}. {_ADVICE}"
    )
    return record, [reason] * (record.difference_pu > plain.AGREEMENT_PU)


def cross_check(source: str, replay: Replay, notes: Notes) -> tuple[CrossCheck | None, list[str]]:
    """The same for `cross_check`, if the feeder is a pandapower network."""
    if not is_pandapower(source):
        return None, []
    from feeders.pandapower import check

    case = replay.case
    method, steps, difference_pu = check.compare(
        source, case.grid, replay.flow, case.site_kva(replay.schedule)
    )
    as_given_pu = check.as_given(source, case.grid.feeder)
    if difference_pu is None:
        notes.warnings.append(f"The replay could not be checked against pandapower: {method}.")
    elif difference_pu > check.AGREEMENT_PU:
        # The two model a transformer's zero sequence differently, and the run has said what it assumed.
        notes.warnings.append(
            f"pandapower's three-phase flow differs from the replay by {difference_pu:.2g} p.u."
        )
    if as_given_pu is None:
        notes.warnings.append(
            "At nominal load, pandapower or OpenDSS finds no power flow to compare with the other's."
        )
    reason = (
        "At nominal load, the converted network differs from pandapower's own flow by "
        f"{as_given_pu or 0:.2g} p.u. {_ADVICE}"
    )
    record = CrossCheck(method=method, steps=steps, difference_pu=difference_pu, as_given_pu=as_given_pu)
    return record, [reason] * ((as_given_pu or 0) > check.AS_GIVEN_PU)

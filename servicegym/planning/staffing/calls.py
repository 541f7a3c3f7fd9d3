"""Reading a log of calls from a user's file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.sheets import Sheet, Skipped, TablePath, read_sheet, screened
from servicegym.common.sheets.grids import NOTHING
from servicegym.common.sheets.sheet import numbered
from servicegym.planning.staffing import call_rows, call_times, names
from servicegym.planning.staffing.call_log import SECONDS_A_DAY, CallLog, merged
from servicegym.planning.staffing.call_times import ROUNDING
from servicegym.planning.staffing.queues import choose_queues

COLUMNS = (
    *(*call_times.COLUMNS, *call_rows.COLUMNS),
    *(names.AGENT, names.QUEUE, names.CHANNEL, names.SERVERS),
)
LONGEST_CALL = SECONDS_A_DAY
LONGEST_LOG = 20 * 366 * SECONDS_A_DAY

_ENDS = {"end", "wrap_end", "duration", "length", "talk"}
_FAULTS = {
    "answered before it arrives": "is answered at {answer}, before it arrives at {arrival}",
    "ends before it starts": "ends at {end}, before it starts at {began}",
    "answered, but has no end": "is answered at {answer}, but has no end",
    "answered, but has no time of answer": "has an agent who answered, but no time for that",
    "lasts more than a day": "lasts from {arrival} to {end}, more than a day",
    "arrives years from the rest": "arrives at {arrival}, 20 years or more from most",
}


def read_calls(
    path: TablePath, columns: Mapping[str, str] | None, queues: Sequence[str], notes: list[str]
) -> tuple[CallLog, Sheet, Skipped]:
    """The calls of the chosen queues, the table from which they were read, and its bad rows."""
    sheet = read_sheet(path, (), COLUMNS, columns, log=True)
    counts = any(names.CALLS.rank(cell) is not None for cell in sheet.header)
    if counts and not {"answer", "end", "call id"} & {*sheet.columns}:
        raise ValueError(
            f"{sheet.place}: this counts the calls in each interval, and `fit` needs a row for "
            f"each call; `servicegym staff {path}` takes it as it is"
        )
    call_times.arrival_column(sheet)
    if not len(sheet):
        raise ValueError(f"{sheet.place}: there are no calls under the header")
    (log, sheet), skipped = screened(sheet, lambda rest: _read(rest, queues, notes), notes)
    return log, sheet, skipped


def _read(sheet: Sheet, queues: Sequence[str], notes: list[str]) -> tuple[CallLog, Sheet]:
    sheet = call_rows.call_rows(sheet, notes)
    if sheet.source.since or sheet.source.until:
        sheet = sheet.within_dates(call_times.arrival_times(sheet), notes)
    sheet, queue = choose_queues(sheet, range(len(sheet)), queues, notes)
    sheet.scope = len(sheet)
    sheet.forget("channel")
    times = call_times.read_call_times(sheet, notes)
    known = np.concatenate([times.arrival, times.answer, times.end])
    known = known[~np.isnan(known)]
    resolution = next((step for step in (60, 1, 0.1, 0.01) if _all_on(known, step)), 0.001)
    log = CallLog(
        arrival=times.arrival,
        wall=times.wall,
        answer=times.answer,
        end=times.end,
        agents=_agents(sheet),
        queues=queue,
        servers=sheet.numbers("servers", least=0),
        lines=np.array(sheet.lines),
        place=sheet.place,
        origin=times.origin,
        kind=times.kind,
        resolution=resolution,
        slack=resolution * (times.terms + 1) * bool(times.terms),
        has_waits=times.has_waits,
        strict=sheet.source.strict,
    )
    _check(log, sheet)
    _warn_of_lost_days(log, sheet)
    ids, named = _ids(sheet)
    sure = named | (log.answered & (log.agents >= 0) & (log.end > log.answer))
    kept = np.isin(sheet.ids, sheet.once(_alike_by_chance(log), sure, "a call").ids)
    kept &= ~call_rows.left_out(times.unqueued & kept, call_rows.UNQUEUED, notes)
    # Times may be out of order by the slack.
    log = replace(log, answer=np.maximum(log.answer, log.arrival))
    log = replace(log, end=np.maximum(log.end, np.fmax(log.answer, log.arrival)))
    log = merged(log.part(kept), ids[kept])
    if len(log) < kept.sum():
        notes.append(
            f"Rows that share a call's id are legs of one call: {kept.sum():,} rows make "
            f'{len(log):,} calls. To count each row, pass --column "call id=none".'
        )
    else:
        sheet.forget("call id")
    return log.part(np.lexsort((log.lines, log.arrival))), sheet


def _all_on(times: Floats, step: float) -> bool:
    return bool(np.abs(times / step - (times / step).round()).max() < 1e-4 / step)


def _agents(sheet: Sheet) -> Ints:
    """Asterisk numbers an agent's channel afresh for each call."""
    cells = sheet.texts("agent")
    plain = {cell: re.sub(names.cells("channel_suffix"), r"\1", cell[:200]) for cell in set(cells)}
    nobody = sheet.matching("agent", names.cells("lost")) | _blank(cells)
    return np.where(nobody, -1, numbered([plain[cell] for cell in cells]))


def _ids(sheet: Sheet) -> tuple[Ints, Bools]:
    """A number for each row's call, and whether the log gives it one."""
    cells = sheet.texts("call id")
    named = ~_blank(cells)
    return np.where(named, numbered(cells, str), len(cells) + np.arange(len(cells))), named


def _blank(cells: list[str]) -> Bools:
    return np.array([not cell or cell.lower() in NOTHING for cell in cells])


def _alike_by_chance(log: CallLog) -> float:
    """How many pairs of calls would share their times and agent, though they are two calls."""

    def pairs(values: Floats) -> float:
        counts = np.unique(values, return_counts=True)[1]
        return float(counts @ (counts - 1) / 2)

    lengths = np.nan_to_num([log.waits, log.end - log.answer], nan=-1).round(3)
    rest = lengths[0] * np.pi + lengths[1] * np.e + log.agents
    at_random = pairs(log.arrival) * pairs(rest) / max(len(log) * (len(log) - 1) / 2, 1)
    # Calls that come together fare alike. Twice as many pairs are one step apart as share a step.
    calls = (log.arrival / log.resolution).round() + 1j * rest
    return max(at_random, float(np.isin(calls + 1, calls).sum()) / 2)


def _warn_of_lost_days(log: CallLog, sheet: Sheet) -> None:
    """Clock times that keep running back to the morning, but not with each agent or queue."""
    steps = np.diff(log.arrival)
    back = steps < -3 * 3600
    in_order = (steps < -600).sum() <= back.sum() <= len(steps) / 10
    for groups in log.agents, log.queues:
        if 0 < (changes := np.diff(groups) != 0).sum() <= groups.max() + 1:
            back &= ~changes
    if log.kind == "clock" and in_order:
        sheet.warn(
            np.flatnonzero(back) + 1,
            "the times run back, as if another day began",
            "all the calls are taken for one day's, so add a date column if they are not",
        )


def _check(log: CallLog, sheet: Sheet) -> None:
    """Reject the rows whose times cannot be."""
    began, slack = np.fmax(log.answer, log.arrival), max(log.slack, ROUNDING)
    has_ends = not _ENDS.isdisjoint(sheet.columns)
    taken = (log.agents >= 0) & sheet.matching("outcome", names.cells("answered"))
    faults = (
        log.answer < log.arrival - slack,
        log.end < began - slack,
        log.answered & np.isnan(log.end) & has_ends,
        taken & ~log.answered & ("answer" in sheet.columns and "application" not in sheet.columns),
        log.end - log.arrival > LONGEST_CALL,
        np.abs(log.arrival - np.median(log.arrival)) > LONGEST_LOG,
    )

    def explain(index: int, reason: str) -> str:
        moments = {"arrival": log.arrival, "answer": log.answer, "end": log.end, "began": began}
        labels = {k: log.label(v[index]) for k, v in moments.items() if not np.isnan(v[index])}
        return f"the call {_FAULTS[reason].format(**labels)}"

    sheet.reject(dict(zip(_FAULTS, faults, strict=True)), explain)
    if has_ends and not log.has_ends:
        raise ValueError(f"{log.place}: no call was answered and took any time")
    if not has_ends and _all_on(log.arrival, 300):  # Such rows are likelier intervals than calls.
        raise call_times.missing(sheet, "end")

"""A log of calls as a table of intervals."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from servicegym.common.arrays import Floats
from servicegym.common.sheets import Skipped, TablePath, find_header
from servicegym.common.sheets.moments import clock_label
from servicegym.common.sheets.timeline import Kind, label
from servicegym.planning.staffing import names
from servicegym.planning.staffing.call_log import CallLog
from servicegym.planning.staffing.calls import COLUMNS, read_calls
from servicegym.planning.staffing.starts import DAY, SHORTEST_CLOSURE

FEWEST_CALLS = 200
"""Fewer answered calls give no speeds, and no handle time of an hour's own."""


class Counts(NamedTuple):
    """The calls of a log in each interval. Long spells without any are left out.

    Attributes:
        rows: Each one's `start`, `calls` and, if the log has ends, `aht_seconds`.
        starts: In minutes as `Times` counts them, by the clock on the wall.
        kind: What those count from.
        notes: How the log was read.
        skipped: Its bad rows.
    """

    rows: list[dict[str, Any]]
    starts: list[int]
    kind: Kind
    notes: list[str]
    skipped: Skipped


def is_call_log(path: TablePath, columns: Mapping[str, str] | None = None) -> bool:
    """Whether a table has a row for each call, and not for each interval."""
    counts = names.CALLS, names.CALLS_AN_HOUR
    header = find_header(path, (*counts, *COLUMNS), columns)
    if any(column.name in header for column in counts):
        return {"answer", "end", "call id"} <= {*header.positions}
    if "answer" in header and "abandoned" in header:  # Times or flags in a log, or else counts.
        return not {"call id", "agent", "end"}.isdisjoint(header.positions)
    return not {*header.positions} <= {"date", "day", "start", "queue", "servers"}


def count_calls(
    path: TablePath,
    interval: float = 0.5,
    columns: Mapping[str, str] | None = None,
    queues: Sequence[str] = (),
) -> Counts:
    """Read a log, and count its calls in intervals of so many hours."""
    minutes, notes = whole_minutes(interval), list[str]()
    log, sheet, skipped = read_calls(path, columns, queues, notes)
    notes = [*sheet.report(), *notes]
    rows = by_interval(log, minutes, handle_times_by_hour(log, notes))
    return Counts(list(rows.values()), list(rows), log.kind, notes, skipped)


def whole_minutes(interval: float) -> int:
    minutes = round(60 * interval, 6)
    if minutes % 1 or not minutes > 0 or DAY % minutes:
        raise ValueError(f"interval: {minutes:g} minutes must be whole, and divide a day evenly")
    return int(minutes)


def handle_times_by_hour(log: CallLog, notes: list[str]) -> Floats | None:
    """The mean for each hour of the day if they differ beyond doubt, and else the log's mean."""
    if not log.has_ends:
        return None
    calls = log.part(log.answered)
    durations, hours = calls.end - calls.answer, (calls.wall // 3600 % 24).astype(int)
    counts = np.bincount(hours, minlength=24)
    excess = np.bincount(hours, durations - durations.mean(), 24) / np.maximum(counts, 1)
    excess[counts < FEWEST_CALLS] = 0
    statistic = counts @ excess**2 / max(durations.var(), 1e-9)
    chance = special.chdtrc(max(np.count_nonzero(excess) - 1, 1), statistic)
    if chance > 1e-5 or np.ptp(excess) < 0.1 * durations.mean():
        return np.full(24, durations.mean())
    means: Floats = durations.mean() + excess
    notes.append(
        f"The handle time changes with the hour of the day, from {means.min():,.0f} to "
        f"{means.max():,.0f} s, so the forecast has each hour's own."
    )
    return means


def by_interval(log: CallLog, minutes: int, by_hour: Floats | None) -> dict[int, dict[str, Any]]:
    """The `rows` of `Counts` by their `starts`."""
    used, counts = np.unique(log.wall // (60 * minutes), return_counts=True)
    calls = dict(zip(used.astype(int).tolist(), counts.tolist(), strict=True))
    slots = list(calls)
    # One row alone could not show how long an interval is.
    for slot, following in zip(slots, [*slots[1:], slots[-1] + 1 + (len(slots) == 1)], strict=True):
        if (following - slot) * minutes < SHORTEST_CLOSURE or len(slots) == 1:
            calls |= dict.fromkeys(range(slot + 1, following), 0)
    rows = {}
    for slot in sorted(calls):
        day, clock = divmod(start := int(log.origin) + slot * minutes, DAY)
        row: dict[str, Any] = {"start": label(start, log.kind), "calls": calls[slot]}
        if log.kind == "numbered":
            row = {"day": day} | row | {"start": clock_label(clock)}
        if by_hour is not None:
            row["aht_seconds"] = float(seconds_text(by_hour[clock // 60]))
        rows[start] = row
    return rows


def seconds_text(seconds: float) -> str:
    return np.format_float_positional(seconds, 6, fractional=False, trim="-")

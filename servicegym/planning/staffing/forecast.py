"""A forecast of calls for each interval of a day, a week or a year, as read from a user's file."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.caching import cached_property
from servicegym.common.errors import TooLargeError
from servicegym.common.sheets import Sheet, Times
from servicegym.common.sheets.columns import words
from servicegym.common.sheets.layout import TOTALS
from servicegym.common.sheets.sheet import numbered
from servicegym.common.sheets.source import TablePath
from servicegym.common.sheets.timeline import Kind
from servicegym.common.text import fold, quoted
from servicegym.common.verdict import KEYS, Verdict
from servicegym.exact.pool.steady import MAX_SERVERS
from servicegym.planning.staffing.forecast_table import HEAD_COUNTS, open_forecast
from servicegym.planning.staffing.handle_times import read_handle_times
from servicegym.planning.staffing.queues import choose_queues, queue_names
from servicegym.planning.staffing.starts import (
    DAY,
    interval_length,
    read_starts,
    with_numbers_as_times,
)

MAX_INTERVALS = 40_000

_CLOSED = {"closed", "-", "--", "\u2013", "\u2014"}
_TOTALS = TOTALS | {"subtotal", "dailytotal", "daytotal", "all", "allqueues"}


@dataclass(frozen=True)
class Forecast:
    """Intervals of equal length, in order of time.

    Attributes:
        labels: When each starts, as text.
        starts: When each starts, in hours after the first.
        calls: How many arrive in each.
        hours: The length of an interval.
        handle_times: The mean in each, in hours, if the file has them.
        origin: The first start, in minutes as `Times` counts them.
        kind: What those minutes count from.
        closed: The starts of the intervals that the file marks as closed.
        columns: The header of each column that was read.
        units: The unit in which some of them were read.
        notes: What the user should know of how the file was read.
        clock_changes: The minutes that the clock on the wall has gained at each start, if any.
        required: The head counts, in a table that has them in place of calls.
        hours_given: Whether the centre is known to be open in just these intervals.
        verdict: The one that `fit` stored in the file.
    """

    labels: list[str]
    starts: list[float]
    calls: list[float]
    hours: float
    handle_times: list[float] | None = None
    origin: float = 0.0
    kind: Kind = "clock"
    closed: list[float] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    clock_changes: list[float] | None = None
    required: list[int] | None = None
    hours_given: bool = False
    verdict: Verdict | None = None

    @cached_property
    def wall(self) -> Floats:
        """Each start by the clock on the wall, in minutes as `Times` counts them."""
        return np.round(self.origin + 60 * np.array(self.starts) + (self.clock_changes or 0), 4)


def read_forecast(
    path: TablePath,
    hours: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    queues: Sequence[str] = (),
    given: tuple[str, float] | None = None,
    sparse: bool = False,
) -> Forecast:
    """Read when each interval starts, its calls and maybe their handle time.

    Args:
        path: A CSV or .xlsx file.
        hours: The length of an interval. By default it is the time between starts.
        columns: The user's headers for our names.
        queues: Which queues to pool. By default all.
        given: The option that overrides the file's handle times, and its value in hours.
        sparse: Whether a row that is empty or left out only means that no calls came.
    """
    if hours is not None and not hours > 0:
        raise ValueError(f"interval={hours!r}: must be longer than 0")
    notes: list[str] = []
    sheet, counts, ends = open_forecast(path, dict(columns or {}), notes)
    verdict = Verdict.stored({key: max(sheet.texts(key)) for key in KEYS})
    sheet.forget(*KEYS)
    sheet, queue = _chosen_rows(sheet, queues, notes)
    sheet = with_numbers_as_times(sheet, hours, notes)
    for column in "site", "channel":
        queue = _parted(sheet, column, queue, notes)
    sheet, queue = _within_dates(sheet, queue, ends, notes)
    if (most := np.bincount(queue).max()) > MAX_INTERVALS:
        raise TooLargeError(
            f"{sheet.place}: has {most:,} intervals, and the limit is {MAX_INTERVALS:,}; "
            "choose a part with --from and --to, or split it into several files"
        )
    calls, closed = _calls(sheet, counts, sparse, notes)
    times, spare = read_starts(sheet, queue, calls, notes)
    calls[spare] = 0
    minutes, firsts, which = np.unique(times.minutes, return_index=True, return_inverse=True)
    if sparse and not hours and len(minutes) > 1:
        hours = round(float(np.diff(minutes).min()), 4) / 60
    hours = interval_length(sheet, times, firsts, hours, notes) / 60
    if ends:
        times, minutes = _earlier(times, 60 * hours), minutes - 60 * hours
        notes.append(f"{quoted(sheet.sources['start'])} is taken for the end of each interval.")
    of_heads = counts[0] in (each.name for each in HEAD_COUNTS)
    if counts == ["calls_per_hour"] or (not of_heads and _is_hourly(sheet.unit_text(counts[0]))):
        calls, sheet.units[counts[0]] = calls * hours, "an hour"
    if 60 * hours >= DAY and not (of_heads or sparse):
        warnings.warn(
            f"{sheet.place}: each row's calls are spread evenly over {hours:g} hours, which "
            "understaffs the busy ones; export the calls for each half hour, or pass "
            "--interval 10h if that is how long you are open",
            stacklevel=2,
        )
    handle_times = (
        None if of_heads else read_handle_times(sheet, calls, given, columns or {}, notes)
    )
    is_open = np.bincount(which, ~closed) > 0
    if not is_open.any():
        raise ValueError(f"{sheet.place}: every interval is closed")
    pooled = np.bincount(which, calls)
    if handle_times is not None:
        # An interval with one row keeps its handle time to the last digit.
        extra = np.bincount(which, calls * (handle_times - handle_times[firsts][which]))
        handle_times = (handle_times[firsts] + extra / np.where(pooled, pooled, 1))[is_open]
    origin = float(minutes[is_open][0])
    changes = (times.wall - times.minutes)[firsts[is_open]].round()
    heads = np.ceil(pooled[is_open] - 1e-9)
    if of_heads and heads.max() > MAX_SERVERS:
        raise sheet.error(int(calls.argmax()), f"{counts[0]} must be at most {MAX_SERVERS:,}")
    return Forecast(
        labels=[times.label(first) for first in firsts[is_open]],
        starts=((minutes[is_open] - origin) / 60).tolist(),
        calls=[0.0] * len(heads) if of_heads else pooled[is_open].tolist(),
        hours=hours,
        handle_times=None if handle_times is None else handle_times.tolist(),
        origin=origin,
        kind=times.kind,
        closed=((minutes[~is_open] - origin) / 60).tolist(),
        columns=sheet.sources,
        units=sheet.units,
        notes=[*sheet.report(), *notes],
        clock_changes=changes.tolist() if times.kind == "date" and changes.any() else None,
        required=heads.astype(int).tolist() if of_heads else None,
        verdict=verdict,
    )


def _chosen_rows(sheet: Sheet, chosen: Sequence[str], notes: list[str]) -> tuple[Sheet, Ints]:
    """The rows of the chosen queues, without subtotals, and the number of each row's queue."""
    queues = queue_names(sheet)
    totals = {name for name in set(queues) if _is_total(name) and len(set(queues)) > 1}
    starts = sheet.texts("start")
    days = sheet.texts("date" if "date" in sheet.columns else "day")
    kept = [
        index
        for index, (queue, start, day) in enumerate(zip(queues, starts, days, strict=True))
        if not (queue in totals or _is_total(start or day) or (not start and _is_total(queue)))
    ]
    if 0 < len(kept) < len(sheet):
        notes.append(f"Rows of totals are left out: {len(sheet) - len(kept):,}.")
    return choose_queues(sheet, kept or range(len(sheet)), chosen, notes)


def _is_total(cell: str) -> bool:
    if not cell[:1].isalpha():
        return cell.lower().endswith("total")
    return fold(cell.rstrip(":")) in _TOTALS or "total" in words(cell)[-1:]


def _parted(sheet: Sheet, column: str, queue: Ints, notes: list[str]) -> Ints:
    """The queues, parted by site or channel if their rows cannot be told apart without it."""
    if column in sheet.columns:
        times = (sheet.labels(name) for name in ("date", "day", "start", "minute"))
        parts = sheet.labels(column)
        if len(set(zip(queue, *times, strict=True))) < len(sheet) and len(set(parts)) > 1:
            listed = ", ".join(map(quoted, list(dict.fromkeys(parts))[:20]))
            option = f'--column "queue={sheet.sources[column]}"'
            notes.append(f"The rows of {listed} are pooled. {option} lets --queue take one.")
            return queue + (queue.max() + 1) * numbered(parts)
    sheet.forget(column)
    return queue


def _within_dates(sheet: Sheet, queue: Ints, ends: bool, notes: list[str]) -> tuple[Sheet, Ints]:
    """The rows between --from and --to, and their queues."""
    if sheet.source.since is None and sheet.source.until is None:
        return sheet, queue
    if "date" in sheet.columns:
        sheet = sheet.with_texts(date=sheet.labels("date"))
    whole = sheet.afresh(range(len(sheet)))
    times = read_starts(whole, queue, np.zeros(len(sheet)), [], with_days=True)[0]
    part = sheet.within_dates(_earlier(times, 1e-3) if ends else times, notes)
    return part, queue[np.isin(sheet.ids, part.ids)]


def _calls(
    sheet: Sheet, columns: list[str], sparse: bool, notes: list[str]
) -> tuple[Floats, Bools]:
    """The calls in each row, and whether it is closed."""
    rows = list(zip(*map(sheet.texts, columns), strict=True))
    closed = np.array([any(row) and {*map(str.lower, row)} <= {"", *_CLOSED} for row in rows])
    empty = np.array([not any(row) for row in rows])
    if sparse:
        blank, closed = closed | empty, np.array(["closed" in map(str.lower, row) for row in rows])
        if empty.any():
            notes.append(f"Rows whose calls are empty are taken to have none: {empty.sum():,}.")
    elif "aht" in sheet.columns:
        # One empty cell may be a slip, but a report leaves a whole row empty when nothing came.
        quiet = empty & (np.array(sheet.texts("aht")) == "")
        sheet.warn(
            np.flatnonzero(quiet),
            "an interval has neither calls nor a handle time",
            "it is taken as closed, unless --open gives the opening hours",
        )
        blank = closed = closed | quiet
    else:
        blank = closed
    if (slips := empty & ~blank).any():
        raise sheet.error(int(slips.argmax()), f"{columns[0]} is empty; write 0, or closed")
    calls, part = np.zeros(len(sheet)), sheet.keep(np.flatnonzero(~blank))
    for column in columns:
        calls[~blank] += np.nan_to_num(part.numbers(column, least=0, required=len(columns) == 1))
    return calls, closed


def _earlier(times: Times, minutes: float) -> Times:
    """The starts of intervals that are known by their ends."""
    assert times.shifts is not None
    starts = times.minutes - minutes
    before_midnight = (starts + times.shifts < 0) * (times.kind == "clock")
    return replace(times, minutes=starts, shifts=times.shifts + DAY * before_midnight)


def _is_hourly(heading: str) -> bool:
    return any(each in fold(heading) for each in ("perhour", "/h", "anhour"))

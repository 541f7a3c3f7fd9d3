"""A factory's demand, read from a table."""

import difflib
import itertools
import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.parameters import LARGEST
from servicegym.common.sheets import Column, Row, Sheet, Source, TablePath, Times, read_sheet
from servicegym.common.sheets.moments import MINUTES_A_DAY, WEEKDAYS
from servicegym.common.text import fold, quoted
from servicegym.systems.factory.clock import SLACK, Clock, is_time
from servicegym.systems.factory.description import Factory

_USUAL = ("start time", "interval start", "period start", "interval", "time of day", "hour", "from")
_CLOCKS = (
    Column("period", kind="time"),
    Column("time", kind="time"),
    Column("start", (*_USUAL, "half hour", "slot", "date time", "timestamp"), kind="time"),
)
_DAY = Column("day", ("date", "weekday", "day of week"), kind="day")


class Demand(NamedTuple):
    """The `units` that arrive, (periods, stations), and `notes` on how they were read."""

    units: Floats
    notes: tuple[str, ...]


def read_demand(
    path: TablePath, factory: Factory, columns: Mapping[str, str] | None = None
) -> Demand:
    """The demand in a CSV or .xlsx file, which has a column for each station where work arrives.

    A `period` column (from 1) or a `time` or `start` column places the rows, and periods without
    a row have no demand. Otherwise there is a row for each period, in order. `columns` gives the
    file's own header for any of those names.
    """
    folded, clock = {fold(name) for name in factory.stations}, factory.clock
    by_dates = isinstance(path, Source) and (path.since, path.until) != (None, None)
    placing = (*_CLOCKS, _DAY) if clock.days > 1 or by_dates else _CLOCKS
    wanted = [each for each in placing if each.name not in folded]
    sheet = read_sheet(path, (), [*factory.stations, *wanted], columns)
    stations = _station_columns(sheet, factory)
    chosen = {fold(name) for name in columns or {}}
    present = [each.name for each in wanted if each.name in sheet.columns]
    dropped: list[str] = []
    if by_dates:
        sheet = _within_dates(sheet, sorted(present, key=lambda name: name not in chosen), dropped)
    periods = _place_rows(sheet, clock, present, chosen)
    demand = np.zeros((factory.periods, len(factory.stations)))
    lines: dict[int, int] = {}
    for row, period in zip(sheet.rows, periods, strict=True):
        if lines.setdefault(period, row.line) != row.line:
            raise row.error(
                f"period {period + 1} is already in row {lines[period]}; the table may give "
                f"{clock.label(period)} only once"
            )
        for j, name in stations.items():
            if row.blank(name):
                raise row.error(f"{name} is empty; write 0 where no work arrives")
            demand[period, j] = row.number(name, least=0)
            if demand[period, j] > LARGEST:
                raise row.error(f"{name} {demand[period, j]:g} must be at most {LARGEST:g}")
    notes = [*sheet.report(), *dropped]
    if absent := [period for period in range(clock.periods) if period not in lines]:
        notes.append(f"The table leaves out {clock.spans(absent)}, so there is no demand then.")
        _warn_of_long_rows(sheet, clock, sorted(periods))
    return Demand(demand, tuple(notes))


def _within_dates(sheet: Sheet, present: list[str], notes: list[str]) -> Sheet:
    """The rows between --from and --to, by their times and any column of days."""
    day = _DAY.name if _DAY.name in present else None
    if day:
        sheet = sheet.with_texts(**{day: sheet.labels(day)})
    name = next((name for name in present if name not in (day, "period")), day or "period")
    return sheet.within_dates(sheet.times(name, day), notes)


def _place_rows(sheet: Sheet, clock: Clock, present: list[str], chosen: set[str]) -> list[int]:
    """Each row's period, from 0. `present` has the columns of times and days that the table has."""
    whole, day = len(sheet) == clock.periods, _DAY.name if _DAY.name in present else None
    clocks = sorted((name for name in present if name != day), key=lambda name: name not in chosen)
    for name in clocks[1:]:
        sheet.forget(name)
    if clocks and len(sheet):
        name, first = clocks[0], sheet.rows[0]
        written = not first.blank(name) and is_time(first.text(name).replace(",", "."))
        # Beside a row for each period, a count such as "hour" may run from 0 or from 1.
        certain = not whole or name in chosen or fold(sheet.sources[name]) == name
        try:
            if name == "period" and not written:
                return [_period(row, clock) for row in sheet.rows]
            if certain or written:
                return _periods_by_time(sheet, sheet.times(name, day, required=True), clock)
        except ValueError as error:
            if certain:
                raise
            warnings.warn(f"{error}. The rows are taken in order, from midnight", stacklevel=2)
        sheet.forget(name)
    if not whole:
        raise ValueError(
            f"{sheet.place}: has {len(sheet):,} rows of demand: must have {clock.periods:,}, one "
            "for each period, or else a `time` column that places them (--column time=NAME)"
        )
    return list(range(clock.periods))


def _station_columns(sheet: Sheet, factory: Factory) -> dict[int, str]:
    """The stations that have a column. Other columns are ignored, unless they seem to name one."""
    columns = {j: name for j, name in enumerate(factory.stations) if name in sheet.columns}
    if not columns:
        raise ValueError(
            f"{sheet.place}: no column is named after a station; "
            f"the stations are {', '.join(factory.stations)}. "
            f"To name one's column, pass --column {next(iter(factory.stations))}=NAME"
        )
    absent = {fold(name): name for name in factory.stations if name not in sheet.columns}
    known = {fold(name) for name in sheet.sources.values()}
    for cell in sheet.header:
        if fold(cell) not in known and (near := _resembled(cell, absent)):
            raise ValueError(
                f"{sheet.place}: the column {quoted(cell)} is no station (did you mean {near!r}?); "
                f"rename or remove it, or pass --column {near}=NAME"
            )
    return columns


def _resembled(cell: str, names: dict[str, str]) -> str | None:
    """The name, of those by folded form, that `cell` misspells or holds among its words."""
    words = re.findall(r"[^\W_]+", cell[:200])
    spans = itertools.combinations(range(len(words) + 1), 2)
    phrases = [fold(" ".join(words[first:end])) for first, end in spans if end - first <= 5]
    near = [*phrases, *difflib.get_close_matches(fold(cell[:200]), names, n=1, cutoff=0.75)]
    return next((names[key] for key in near if key in names), None)


def _period(row: Row, clock: Clock) -> int:
    number = row.number("period")
    if not (number.is_integer() and 1 <= number <= clock.periods):
        raise row.error(f"period {number:g} must be a whole number from 1 to {clock.periods}")
    return int(number) - 1


def _periods_by_time(sheet: Sheet, times: Times, clock: Clock) -> list[int]:
    since = times.minutes - _first_midnight(sheet, times, clock)
    periods, earliest = [], since.min()
    for index, minutes in enumerate(since.tolist()):
        period, label = round(minutes / clock.minutes), times.label(index)
        if abs(minutes - period * clock.minutes) > SLACK:
            raise sheet.error(
                index,
                f"no period starts at {label}: they last {clock.minutes:g} minutes, from midnight; "
                "add up each period's rows, or shorten period_hours",
            )
        if period >= clock.periods and clock.cycle % MINUTES_A_DAY > SLACK:
            raise sheet.error(
                index,
                f"{label} is after the last period, since period 1 starts at midnight; "
                "number the rows in a `period` column instead",
            )
        if minutes - earliest > clock.cycle - SLACK and len(sheet) != clock.periods:
            raise sheet.error(
                index,
                f"{label} is {clock.cycle / 60:g} hours or more after the earliest row, which is "
                "when the factory's periods repeat; choose one such cycle with --from and --to, or "
                "give it more periods",
            )
        periods.append(period % clock.periods)
    return periods


def _first_midnight(sheet: Sheet, times: Times, clock: Clock) -> float:
    """When period 1 starts: on Monday if weekdays fit the cycle so, else on the earliest day."""
    if times.kind in ("clock", "minutes"):
        if clock.days > 1 and times.minutes.max() < MINUTES_A_DAY:
            raise ValueError(
                f"{sheet.place}: the factory's periods cover {clock.days} days, so each row needs "
                "its day; write times like Mon 08:00, or add a `day` column"
            )
        return 0.0
    first = {"weekday": 0, "numbered": MINUTES_A_DAY}.get(times.kind)
    if (
        first is not None
        and first <= times.minutes.min() <= times.minutes.max() < first + clock.cycle
    ):
        return first
    day = int(times.minutes.min() // MINUTES_A_DAY)
    if clock.days > 1 and times.kind != "numbered" and day % 7:
        warnings.warn(
            f"{sheet.place}: day 1 of the factory's cycle is the table's earliest day, a "
            f"{WEEKDAYS[day % 7].title()}. If the factory's file names weekdays, its day 1 is "
            "Monday: start the table on a Monday, with a row of 0 if need be",
            stacklevel=2,
        )
    return day * MINUTES_A_DAY


def _warn_of_long_rows(sheet: Sheet, clock: Clock, periods: list[int]) -> None:
    """Hourly totals for half-hour periods would arrive in bursts."""
    steps = np.diff(periods)
    if len(steps) > 1 and (step := int(np.gcd.reduce(steps))) > 1 and steps.min() == step:
        warnings.warn(
            f"{sheet.place}: its rows are {step * clock.minutes:g} minutes apart, but periods last "
            f"{clock.minutes:g}, so each row's work arrives at once and none in between. If it "
            "comes steadily, give a row for each period",
            stacklevel=2,
        )

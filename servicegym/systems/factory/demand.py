"""A factory's demand, read from a table."""

import difflib
import itertools
import re
from pathlib import Path, PurePath

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.parameters import LARGEST
from servicegym.common.sheets import Row, Sheet, read_sheet
from servicegym.common.text import fold, quoted
from servicegym.systems.factory.description import Factory

_CLOCKS = ("period", "time", "start")
_DAY = 24 * 60


def read_demand(path: str | PurePath, factory: Factory) -> Floats:
    """The units that arrive, (periods, stations), from a CSV or .xlsx file.

    The table has a row for each period, and a column for each station at which work arrives.
    A `period` column (from 1) or a `time` or `start` column places the rows; otherwise they are
    in order.
    """
    folded = {fold(name) for name in factory.stations}
    clocks = [name for name in _CLOCKS if name not in folded]
    sheet = read_sheet(Path(path), (), [*factory.stations, *clocks])
    columns = _station_columns(sheet, factory)
    if len(sheet.rows) != factory.periods:
        raise ValueError(
            f"{sheet.place}: has {len(sheet.rows):,} rows of demand: "
            f"must have {factory.periods:,}, one for each period"
        )
    clock = next((name for name in clocks if name in sheet.columns), None)
    if clock == "period":
        periods = [_period(row, factory) for row in sheet.rows]
    elif clock is not None:
        periods = _periods_by_time(sheet, clock, factory)
    else:
        periods = list(range(factory.periods))
    demand = np.zeros((factory.periods, len(factory.stations)))
    lines: dict[int, int] = {}
    for row, period in zip(sheet.rows, periods, strict=True):
        if lines.setdefault(period, row.line) != row.line:
            raise row.error(f"period {period + 1} is already in row {lines[period]}")
        for j, name in columns.items():
            if row.blank(name):
                raise row.error(f"{name} is empty; write 0 where no work arrives")
            demand[period, j] = row.number(name, least=0)
            if demand[period, j] > LARGEST:
                raise row.error(f"{name} {demand[period, j]:g} must be at most {LARGEST:g}")
    return demand


def _station_columns(sheet: Sheet, factory: Factory) -> dict[int, str]:
    """The stations that have a column. Other columns are ignored, unless they seem to name one."""
    columns = {j: name for j, name in enumerate(factory.stations) if name in sheet.columns}
    if not columns:
        raise ValueError(
            f"{sheet.place}: no column is named after a station; "
            f"the stations are {', '.join(factory.stations)}"
        )
    absent = {fold(name): name for name in factory.stations if name not in sheet.columns}
    known = {fold(name) for name in sheet.columns}
    for cell in sheet.header:
        if fold(cell) not in known and (near := _resembled(cell, absent)):
            raise ValueError(
                f"{sheet.place}: the column {quoted(cell)} is no station "
                f"(did you mean {near!r}?); rename or remove it"
            )
    return columns


def _resembled(cell: str, names: dict[str, str]) -> str | None:
    """The name, of those by folded form, that `cell` misspells or holds among its words."""
    words = re.findall(r"[^\W_]+", cell[:200])
    spans = itertools.combinations(range(len(words) + 1), 2)
    phrases = [fold(" ".join(words[first:end])) for first, end in spans if end - first <= 5]
    near = [*phrases, *difflib.get_close_matches(fold(cell[:200]), names, n=1, cutoff=0.75)]
    return next((names[key] for key in near if key in names), None)


def _period(row: Row, factory: Factory) -> int:
    number = row.number("period")
    if not (number.is_integer() and 1 <= number <= factory.periods):
        raise row.error(f"period {number:g} must be a whole number from 1 to {factory.periods}")
    return int(number) - 1


def _periods_by_time(sheet: Sheet, column: str, factory: Factory) -> list[int]:
    """Period 1 starts at midnight of the earliest day."""
    moments = [row.moment(column) for row in sheet.rows]
    midnight = min(moment.minutes for moment in moments) // _DAY * _DAY
    length, periods = 60 * factory.period_hours, []
    for row, moment in zip(sheet.rows, moments, strict=True):
        period = round((moment.minutes - midnight) / length)
        if abs(moment.minutes - midnight - period * length) > 0.5:
            raise row.error(
                f"no period starts at {moment.label}: they last {length:g} minutes, from midnight"
            )
        if period >= factory.periods and factory.periods * length % _DAY > 0.5:
            raise row.error(
                f"{moment.label} is after the last period, since period 1 starts at midnight; "
                "number the rows in a `period` column instead"
            )
        periods.append(period % factory.periods)
    return periods

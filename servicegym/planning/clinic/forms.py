"""The visits in a table, whether it has their times, their lengths or their events."""

import contextlib
import itertools
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.sheets import Sheet
from servicegym.common.sheets.moments import MINUTES_A_DAY, spelling
from servicegym.common.text import fold, quoted
from servicegym.planning.clinic.columns import DEPARTURES
from servicegym.planning.clinic.events import from_events
from servicegym.planning.clinic.rows import Rows, rows_of, times_of
from servicegym.planning.clinic.table import open_visits
from servicegym.systems.clinic.description import MAX_MINUTES

OVERNIGHT = 360
"""A visit whose clock times run backwards went past midnight, if it then lasts less than this."""

_TIMES = ("arrival", "start", "end", "timestamp")
_DEPARTURES = tuple(map(fold, DEPARTURES.split(",")))


def read_rows(path: str | Path, columns: Mapping[str, str], notes: list[str]) -> Rows:
    """The visits in a CSV or .xlsx file. `columns` has the file's name for some of ours."""
    sheet = open_visits(path, columns, notes)
    unstated = [name for name in _TIMES if not columns.get(name, "").endswith("]")]
    if not (unclear := [name for name in unstated if _has_unclear_dates(sheet, name)]):
        return _visits(sheet)
    # Dates only tell the days apart, so either order will do. The closer dates are the likelier.
    readings, errors = [], []
    for order in ("dmy", "mdy"):
        stated = {name: f"{sheet.sources[name]} [{order}]" for name in unclear}
        try:
            again = open_visits(path, {**columns, **stated}, [])
            readings.append(_visits(again))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    return min(readings, key=lambda rows: np.nanmax(np.fmax(rows.arrival, rows.start)))


def _has_unclear_dates(sheet: Sheet, column: str) -> bool:
    """Whether every date in a column could have either the day or the month first."""
    if column not in sheet.columns:
        return False
    heads = (cell.partition(" ")[0] for cell in sheet.texts(column) if cell)
    dates = itertools.takewhile(lambda date: not date[:4].isdigit(), heads)  # not the year first
    orders = ((found.dates if (found := spelling(date)) else {}) for date in dict.fromkeys(dates))
    unclear = False
    for each in orders:
        if not {"day first", "month first"} <= each.keys():
            return False
        unclear |= each["day first"] != each["month first"]
    return unclear


def _visits(sheet: Sheet) -> Rows:
    has = set(sheet.columns)
    events = "timestamp" in has and not has & {"start", "end"}
    events &= "minutes" not in has or ("lifecycle" in has and "arrival" not in has)
    _check_columns(sheet, events)
    if not len(sheet):
        raise ValueError(f"{sheet.place}: there are no visits under the header")
    if events:
        rows = from_events(sheet)
    elif "arrival" in has and fold(sheet.sources.get("minutes", "")) == "minutes":
        rows = _from_durations(sheet)
    else:
        rows = _from_visits(sheet)
    rows = _with_waits(rows)
    if len(long := np.flatnonzero(rows.minutes > MAX_MINUTES)):
        advice = sheet.advice_on_unit("minutes", float(np.median(rows.minutes)) / 20)
        raise rows.error(
            long[0],
            f"{rows.minutes[long[0]]:g} minutes: must be at most {MAX_MINUTES:,}"
            + (f"; {advice}" if advice else ""),
        )
    return rows


def _check_columns(sheet: Sheet, events: bool) -> None:
    has = set(sheet.columns)
    timed = has & set(_TIMES)
    if events or (timed and "minutes" in has) or len(timed - {"arrival"}) > 1:
        return
    raise ValueError(
        f"{sheet.place}: visits need the columns start and end; or arrival and minutes; or, in a "
        f"log of events, timestamp and lifecycle. The header has "
        f"{', '.join(quoted(cell) for cell in sheet.header[:20] if cell)}; name your own as in "
        "--column start=NAME"
    )


def _with_waits(rows: Rows) -> Rows:
    """With starts from a column of waits, if each customer makes one visit."""
    sheet = rows.sheet
    if "wait" in sheet.columns and not rows.timed:
        stays = np.column_stack([rows.label, rows.who])
        with contextlib.suppress(ValueError):  # The table can be replayed without its waits.
            start = rows.arrival + sheet.durations("wait", required=True)[rows.index]
            if len(np.unique(stays, axis=0)) == len(stays) and not np.isnan(start).any():
                return replace(rows, start=start)
    sheet.forget("wait")
    return rows


def _from_durations(sheet: Sheet) -> Rows:
    """A table with arrivals and a column called minutes, which holds against any other times."""
    plain = rows_of(sheet, {"arrival": "arrival"})
    plain = replace(plain, minutes=sheet.durations("minutes", required=True))
    if "start" in sheet.columns:
        try:
            return _from_visits(sheet, plain.minutes)
        except ValueError as error:
            warnings.warn(f"{error}. So only arrival and minutes are used", stacklevel=2)
    sheet.forget("start", "end", "timestamp", "lifecycle")
    return plain


def _from_visits(sheet: Sheet, minutes: Floats | None = None) -> Rows:
    has = set(sheet.columns)
    if "minutes" in has and fold(sheet.sources.get("end", "")).startswith(_DEPARTURES):
        has.remove("end")
    sources: dict[str, str] = {name: name for name in ("arrival", "start", "end") if name in has}
    # Process-mining tools pair a bare timestamp with a start, or with an end.
    if "timestamp" in has and "start" not in has and ("end" in has or "arrival" not in has):
        sources["start"] = "timestamp"
    elif "timestamp" in has and not has & {"end", "minutes"}:
        sources["end"] = "timestamp"
    sheet.forget("lifecycle", *({"end", "timestamp"} & {*sheet.columns}) - {*sources.values()})
    sources = dict.fromkeys(("arrival", "start", "end"), "") | sources
    times, kind = times_of(sheet, sources)
    rows, start, end = rows_of(sheet, {}), times["start"], times["end"]
    measured = end - start
    if kind == "clock":
        measured[measured < OVERNIGHT - MINUTES_A_DAY] += MINUTES_A_DAY
    if len(wrong := np.flatnonzero(measured < 0)):
        hint = "; write afternoon times like 13:00 or 1:00 PM"
        raise rows.error(
            wrong[0],
            f"end {rows.cell(wrong[0], sources['end'])} is before the start, "
            f"{rows.cell(wrong[0], sources['start'])}"
            + (hint if measured[wrong[0]] < -600 else ""),
        )
    stated = minutes is not None
    if minutes is not None:
        differ = np.flatnonzero(np.abs(measured - minutes) > 1)
        sheet.warn(differ, "minutes is not end less start", "minutes is used")
    elif np.isnan(measured).all() and "minutes" in has:
        minutes = sheet.durations("minutes", required=bool(np.isnan(np.fmin(start, end)).all()))
    else:
        minutes = measured
        sheet.forget("minutes")
    if "minutes" in sheet.sources:
        start = np.where(np.isnan(start), end - minutes, start)
    rows = replace(rows, arrival=times["arrival"], start=start, minutes=minutes, kind=kind)
    if np.isnan(start).all() and not np.isnan(minutes).any():
        return rows
    unfinished = np.isnan(start + minutes)
    if unfinished.all():
        raise ValueError(f"{sheet.place}: no row has both a start and an end")
    if unfinished.any() and stated:
        raise rows.error(int(unfinished.argmax()), "start is empty")
    sheet.warn(np.flatnonzero(unfinished), "a visit has no start or no end", "it is left out")
    return rows.only(~unfinished)

"""Recorded visits, read from a CSV or .xlsx file and gathered into customers and days."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import gammainc, gammaincc

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.errors import TooLargeError, unknown
from servicegym.common.sheets.moments import MINUTES_A_DAY
from servicegym.common.sheets.sheet import numbered
from servicegym.common.text import fold, quoted
from servicegym.planning.clinic.forms import read_rows
from servicegym.planning.clinic.log import INSTANT, VisitLog
from servicegym.planning.clinic.rows import Rows
from servicegym.planning.clinic.stays import EARLIEST, day_advice, timed_stays, untimed_stays
from servicegym.systems.clinic.description import MAX_CUSTOMERS, MAX_MINUTES, MAX_STATIONS, Site
from servicegym.systems.clinic.hours import NIGHT

FAR = 4
"""Durations whose mean is this many times their station's, or as many times less, are doubtful."""


def read_visits(
    path: str | Path, clinic: Site | None = None, columns: Mapping[str, str] | None = None
) -> VisitLog:
    """The log in a file. Without a clinic, its stations and its opening are the log's own."""
    notes: list[str] = []
    rows = read_rows(path, columns or {}, notes)
    sheet = rows.sheet
    if clinic is not None:
        sheet.forget("server")
    names, station = _stations(rows, clinic)
    opening = None if clinic is None else clinic.opening_clock
    if rows.kind != "minutes":
        opening = _likely_opening(rows) if clinic is None else opening
        rows = _from_opening(rows, opening)
    order, stay = timed_stays(rows, station, notes) if rows.timed else untimed_stays(rows)
    rows, station = rows.only(order), station[order]
    if "station" not in sheet.columns:
        _check_one_station(rows, stay, columns or {})
        notes.append(f"There is no station column, so every visit is to {quoted(names[0])}.")
    if clinic is not None:
        _check_durations(rows, station, clinic)
    elif "assumed" in sheet.units.get("minutes", ""):
        _check_unit(rows)

    firsts = np.flatnonzero(np.diff(stay, prepend=-1))
    arrival = np.fmin.reduceat(np.fmin(rows.arrival, rows.start), firsts)
    date = _date_of(arrival, opening) if rows.kind in ("date", "weekday") else np.zeros(len(firsts))
    arrival, start = arrival - date * MINUTES_A_DAY, rows.start - date[stay] * MINUTES_A_DAY
    minutes = rows.minutes
    if rows.kind == "date":
        arrival, start, minutes = map(_whole_seconds, (arrival, start, minutes))
    _check_times(rows, firsts, arrival)
    labels = rows.label[firsts] * (rows.kind != "date")
    day = np.unique(np.column_stack([labels, date]), axis=0, return_inverse=True)[1].ravel()
    if len(full := np.flatnonzero(np.bincount(day)[day] > MAX_CUSTOMERS)):
        raise TooLargeError(
            f"{sheet.place}, row {sheet.lines[rows.index[firsts[full]].min()]}: more than "
            f"{MAX_CUSTOMERS:,} customers in one day"
            + (day_advice(rows) or "; model one site at a time")
        )

    customers = np.lexsort((np.minimum.reduceat(rows.index, firsts), arrival, day))
    customer = customers.argsort()[stay]
    visits = customer.argsort(kind="stable")
    server = numbered(sheet.texts("server"))[rows.index] if "server" in sheet.sources else None
    return VisitLog(
        *(sheet.place, names, opening, day[customers], arrival[customers]),
        *(customer[visits], station[visits], start[visits], minutes[visits]),
        None if server is None else server[visits],
        dict(sheet.sources),
        [*sheet.report(), *notes],
    )


def _whole_seconds(minutes: Floats) -> Array:
    """Undo the rounding of times that were counted from year 1."""
    seconds = (60 * minutes).round()
    return np.where(np.abs(minutes - seconds / 60) < 3e-7, seconds / 60, minutes)


def _stations(rows: Rows, clinic: Site | None) -> tuple[list[str], Ints]:
    if "station" not in rows.sheet.columns:
        if clinic is not None and len(clinic.names) > 1:
            raise _no_station(rows, f"the clinic has {len(clinic.names)} stations")
        return clinic.names if clinic else ["service"], np.zeros(len(rows.index), np.int64)
    every = rows.sheet.texts("station")
    cells = [every[index] for index in rows.index.tolist()]
    if "" in cells:
        raise rows.error(cells.index(""), "station is empty")
    station = numbered(cells)
    firsts = np.unique(station, return_index=True)[1]
    if clinic is None:
        if len(firsts) > MAX_STATIONS:
            raise TooLargeError(
                f"{rows.sheet.place}: {quoted(rows.sheet.sources['station'])} names "
                f"{len(firsts):,} stations, more than the limit of {MAX_STATIONS}; merge those "
                "that go together, or choose another column with --column station=NAME"
            )
        return [cells[first] for first in firsts], station
    known = {fold(name): j for j, name in enumerate(clinic.names)}
    for first in firsts:
        if fold(cells[first]) not in known:
            problem = unknown("station", cells[first][:100], clinic.names)
            advice = "`servicegym fit` writes a clinic file with a log's own stations"
            raise rows.error(first, f"{problem.rstrip('.')} ({advice})")
    return clinic.names, np.array([known[fold(cells[first])] for first in firsts])[station]


def _check_one_station(rows: Rows, stay: Ints, columns: Mapping[str, str]) -> None:
    """Many visits in one stay suggest a column of stations under a name that we do not know."""
    if stay[-1] + 1 < 0.8 * len(stay) and "station" not in columns:
        raise _no_station(rows, "customers make several visits")


def _no_station(rows: Rows, reason: str) -> ValueError:
    header = ", ".join(quoted(cell) for cell in rows.sheet.header[:20] if cell)
    return ValueError(
        f"{rows.sheet.place}: no column 'station', and {reason}; the header has {header}. "
        "If one of them means station, pass --column station=NAME"
    )


def _likely_opening(rows: Rows) -> float:
    """The quarter of an hour before the first arrival. A night's arrivals begin in the evening."""
    times = np.fmin(rows.arrival, rows.start)
    clock = np.unique(times[~np.isnan(times)] % MINUTES_A_DAY // 15 * 15)
    gaps = np.diff(clock)
    if len(gaps) and gaps.max() > MINUTES_A_DAY - NIGHT + 15:
        return float(clock[gaps.argmax() + 1])
    return float(clock[0])


def _from_opening(rows: Rows, opening: float | None) -> Rows:
    """With clock times counted from opening."""
    if opening is None:
        column = next(
            x for x in ("arrival", "start", "timestamp", "end") if x in rows.sheet.sources
        )
        raise rows.error(
            0,
            f"{column} {rows.cell(0, column)} is a clock time, so the clinic needs opens_at, such "
            'as "07:00"',
        )
    arrival, start = rows.arrival - opening, rows.start - opening
    if rows.kind == "clock":
        arrival, start = (x + MINUTES_A_DAY * (x + MINUTES_A_DAY < NIGHT) for x in (arrival, start))
        start += MINUTES_A_DAY * (start < arrival - MINUTES_A_DAY / 2)
    return replace(rows, arrival=arrival, start=start)


def _date_of(times: Floats, opening: float | None) -> Floats:
    """The clinic's day of times from the first opening. An evening's goes on past midnight."""
    before = min(opening or 0.0, MINUTES_A_DAY - NIGHT)
    return np.floor((times + before + INSTANT) / MINUTES_A_DAY)


def _check_times(rows: Rows, firsts: Ints, arrival: Floats) -> None:
    column = next(x for x in ("arrival", "start", "timestamp", "end") if x in rows.sheet.sources)
    if len(early := firsts[arrival < -EARLIEST]):
        n = early[rows.index[early].argmin()]
        column = (
            "start" if rows.start[n] < rows.arrival[n] and "start" in rows.sheet.sources else column
        )
        raise rows.error(
            n,
            f"{column} {rows.cell(n, column)} is more than {EARLIEST} minutes before the clinic's "
            "opens_at; write afternoon times like 13:00 or 1:00 PM",
        )
    if len(late := np.flatnonzero(arrival > MAX_MINUTES)):
        minutes = arrival[late[0]]
        raise rows.error(firsts[late[0]], f"{minutes:g} minutes: must be at most {MAX_MINUTES:,}")
    stays = np.fmax.reduceat(rows.start, firsts) - np.fmin.reduceat(
        np.fmin(rows.arrival, rows.start), firsts
    )
    if len(long := np.flatnonzero(stays > MAX_MINUTES)):
        raise rows.error(
            firsts[long[0]],
            f"this customer stays for {stays[long[0]]:g} minutes: must be at most {MAX_MINUTES:,}",
        )


def _check_unit(rows: Rows) -> None:
    """Warn of bare durations that are unlikely as minutes, where no clinic gives their means."""
    usual = float(np.median(rows.minutes))
    if not 0.2 < usual < 180 and (advice := rows.sheet.advice_on_unit("minutes", usual / 15)):
        warnings.warn(
            f"{rows.sheet.place}: a usual visit is read as {usual:,.4g} minutes; {advice}",
            stacklevel=2,
        )


def _check_durations(rows: Rows, station: Ints, clinic: Site) -> None:
    """Warn where the durations are far from their station's mean, and too far for chance."""
    far, odd, ratios = [], [], []
    for j, (name, described) in enumerate(clinic.stations.items()):
        own = np.flatnonzero(station == j)
        if not len(own):
            continue
        mean = rows.minutes[own].mean()
        ratio, shape = mean / described.mean, len(own) / np.clip(described.cv, 0.1, 1) ** 2
        chance = min(gammainc(shape, shape * ratio), gammaincc(shape, shape * ratio))
        if not 1 / FAR < ratio < FAR and (chance < 0.002 or not 1 / 30 < ratio < 30):
            far.append(f"{quoted(name)} {mean:,.4g} minutes against {described.mean:g}")
            ratios.append(ratio)
        else:
            odd += rows.index[
                own[rows.minutes[own] > described.mean * 20 * max(described.cv, 0.7) ** 2]
            ].tolist()
    if far:
        advice = rows.sheet.advice_on_unit("minutes", float(np.median(ratios)))
        advice = advice or "check the times and the clinic's means"
        warnings.warn(
            f"{rows.sheet.place}: the visits' durations are far from their station's mean "
            f"({'; '.join(far[:4])}{'; and more' if len(far) > 4 else ''}); {advice}",
            stacklevel=2,
        )
    rows.sheet.warn(odd, "a visit is far longer than its station's mean", "it is kept")

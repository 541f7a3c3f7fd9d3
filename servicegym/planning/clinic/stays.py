"""Gathering visits into stays: one customer's time at the clinic, from arriving to going home."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from servicegym.common.arrays import Bools, Ints
from servicegym.common.sheets.moments import MINUTES_A_DAY
from servicegym.common.sheets.sheet import numbered
from servicegym.planning.clinic.log import INSTANT
from servicegym.planning.clinic.rows import Rows

EARLIEST = 120
"""How many minutes before `opens_at` a clock time may be. Earlier is likelier a lost "PM"."""

_CAME_BACK = 30  # a later arrival, so long after the last visit, begins another stay
_WENT_HOME = 480  # so may a visit after so long a gap, where the times have dates
_LONGEST_GAP = 30 * MINUTES_A_DAY  # after this it does, wherever it is


def day_advice(rows: Rows) -> str:
    dated = rows.kind == "date" or rows.sheet.sources.keys() & {"day", "date"}
    return "" if dated else "; for several days, add a column named day"


def stays_of(rows: Rows, notes: list[str]) -> tuple[Rows, Ints]:
    """The visits in order of stay and start, less any duplicates; and the stay of each."""
    station = numbered(rows.sheet.texts("station"))[rows.index]
    order, stay = _timed(rows, station, notes) if rows.timed else _untimed(rows, station)
    rows = rows.only(order)
    if not rows.timed or np.isnan(rows.midnight).any():
        return rows, stay
    return _joined_across_days(rows, station[order], stay, notes)


def _joined_across_days(
    rows: Rows, station: Ints, part: Ints, notes: list[str]
) -> tuple[Rows, Ints]:
    """Join the parts into which long gaps cut a stay. Its times then count from its first date."""
    firsts = np.flatnonzero(np.diff(part, prepend=-1))
    start, who = rows.midnight + rows.start, rows.who[firsts]
    order = np.lexsort((start[firsts], who))
    later = np.diff(who[order], prepend=-1) == 0
    ended = np.roll(np.maximum.reduceat(start + rows.minutes, firsts)[order], 1)
    arrives = ~np.isnan(np.fmin.reduceat(rows.arrival, firsts)[order])
    doubtful = later & ~arrives & (start[firsts][order] - ended < _LONGEST_GAP)
    goes_on = _go_on(station[firsts][order], later, doubtful) if doubtful.any() else doubtful
    if again := np.count_nonzero(later & ~arrives & ~goes_on):
        notes.append(
            "Customers who come again and start afresh, or come after a month, are counted again "
            f"({again:,} in all). If such visits are one stay, give them one arrival."
        )
    if not goes_on.any():
        return rows, part
    notes.append(
        "Customers who go on to other stations after hours or days are counted once, with all "
        "that time in their stay. If such visits are separate stays, give each its arrival."
    )
    stay = (np.cumsum(~goes_on) - 1)[order.argsort()][part]
    midnight = rows.midnight[firsts[order[~goes_on]]][stay]
    visits = np.lexsort((start, stay))
    rows = replace(rows, start=rows.start + (rows.midnight - midnight), midnight=midnight)
    return rows.only(visits), stay[visits]


def _go_on(begins: Ints, later: Bools, doubtful: Bools) -> Bools:
    """Which of the `doubtful` parts continue a stay, by the station at which each `begins`.

    Parts are in order of customer and time, and all but a customer's first are `later`. A new stay
    begins as first stays do, whether the customer has come back or their number is used again.
    """
    customers, parts = np.count_nonzero(~later), np.count_nonzero(doubtful)
    counts = np.bincount(begins[~later], minlength=begins.max() + 1)
    entry = begins[~later][np.cumsum(~later) - 1]
    # How often a stranger's stay would begin where this customer's first one did.
    chance = (counts[entry[doubtful]].mean() - 1) / (customers - 1) if customers > 1 else 1.0
    repeats = np.count_nonzero(doubtful & (begins == entry))
    if repeats < chance * parts / 2 and bdtr(repeats, parts, chance) < 0.01:
        return doubtful & (begins != entry)
    # Most start afresh. A few may still go on, at a station where stays do not begin.
    expected = customers * np.bincount(begins[doubtful], minlength=len(counts)) / parts
    inner = (expected >= 7) & (counts <= expected / 10) & (parts < customers)
    return doubtful & inner[begins]


def _untimed(rows: Rows, station: Ints) -> tuple[Ints, Ints]:
    """The order of the visits, and the stay of each. A customer has one a day."""
    order = np.lexsort((rows.who, rows.label))
    rows = rows.only(order)
    stays: dict[tuple[int, int, int], int] = {}
    stay, first = np.full(len(order), -1), -1
    dated = rows.kind in ("date", "weekday")
    times = rows.arrival.tolist()
    for n, (label, who) in enumerate(zip(rows.label.tolist(), rows.who.tolist(), strict=True)):
        if not math.isnan(times[n]):
            date = int((times[n] + EARLIEST) // MINUTES_A_DAY) if dated else 0
            first = stays.setdefault((label, who, date), n)
        elif first < 0 or (label, who) != (rows.label[first], rows.who[first]):
            continue
        stay[n] = first
    rows.reject(np.flatnonzero(stay < 0), "arrival is empty")
    rows.reject(
        np.flatnonzero(np.abs(rows.arrival - rows.arrival[stay]) > 1e-6),
        "a customer has two arrivals",
        lambda n: (
            f"customer {rows.cell(n, 'customer')} has another arrival in row "
            f"{rows.sheet.lines[rows.index[stay[n]]]}, and a customer arrives at the clinic once "
            f"a day{day_advice(rows)}"
        ),
    )
    together = stay.argsort(kind="stable")
    keys = np.column_stack([stay, station[order], rows.minutes])
    again = np.setdiff1d(np.arange(len(keys)), np.unique(keys, axis=0, return_index=True)[1])
    rows.sheet.warn(
        rows.index[again],
        "a visit is the same as an earlier one",
        f"it is read as a return to that station{day_advice(rows)}",
    )
    return order[together], np.unique(stay[together], return_inverse=True)[1]


def _timed(rows: Rows, station: Ints, notes: list[str]) -> tuple[Ints, Ints]:
    """The order of the visits, less any duplicates; and each one's stay, or part of a stay."""
    sheet, dated = rows.sheet, rows.kind in ("date", "weekday")
    label = rows.label * (rows.kind != "date")
    order = np.lexsort((station, rows.minutes, rows.start, rows.who, label))
    keys = np.column_stack([label, rows.who, rows.start, rows.minutes, station])[order]
    again = ~np.diff(keys, axis=0, prepend=np.nan).any(axis=1)
    sheet.warn(rows.index[order[again]], "a visit is given twice", "it is counted once")
    order, keys = order[~again], keys[~again]
    rows = rows.only(order)

    fresh = (np.count_nonzero(np.diff(keys[:, :2], axis=0, prepend=np.nan), axis=1) > 0).tolist()
    overlapping, early, unknown_arrivals, several = [], [], 0, False
    arrived, left = math.nan, -math.inf
    times = (each.tolist() for each in (rows.arrival, rows.start, rows.start + rows.minutes))
    for n, (arrival, start, end) in enumerate(zip(*times, strict=True)):
        same_arrival = abs(arrival - arrived) < INSTANT
        went_home = dated and start > left + _WENT_HOME and not same_arrival
        if fresh[n] or went_home or arrival > left + _CAME_BACK:
            fresh[n], left = True, -math.inf
            arrived = start if math.isnan(arrival) else arrival
            unknown_arrivals += math.isnan(arrival)
            if start < arrival - INSTANT:
                early.append(rows.index[n])
        elif not (same_arrival or math.isnan(arrival)):
            several = True
        if start < left - INSTANT:
            overlapping.append(rows.index[n])
        left = max(left, end)

    sheet.warn(early, "a visit starts before the arrival", "its start serves as the arrival")
    sheet.warn(
        overlapping,
        "a visit starts before that customer's last one has ended",
        f"it counts as no wait, and policies take the two in turn{day_advice(rows)}",
    )
    if np.isnan(rows.arrival).all():
        notes.append(
            "There is no arrival column, so the start of a customer's first visit serves as their "
            "arrival. Waits before a first visit are not counted."
        )
    elif unknown_arrivals:
        notes.append(
            f"Where there is no arrival ({unknown_arrivals:,} of {sum(fresh):,} customers), the "
            "start of the first visit serves."
        )
    if several:
        notes.append("Where a customer's rows have several arrivals, the earliest serves.")
    return order, np.cumsum(fresh) - 1

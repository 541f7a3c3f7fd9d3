"""The visits in a log of events, which has a row for each start and each completion."""

from dataclasses import replace

import numpy as np

from servicegym.common.arrays import Array, Floats
from servicegym.common.sheets import Sheet
from servicegym.common.sheets.moments import MINUTES_A_DAY
from servicegym.common.sheets.sheet import numbered
from servicegym.common.text import fold, quoted
from servicegym.planning.clinic.columns import ROLES
from servicegym.planning.clinic.rows import UNPAIRED, Rows, rows_of
from servicegym.planning.clinic.table import station_and_role


def from_events(sheet: Sheet) -> Rows:
    """Pair each start with the next completion of that customer at that station."""
    sheet = sheet.once(what="an event")
    sheet.forget("start", "end", "minutes", "session")
    source = "lifecycle" if "lifecycle" in sheet.columns else "station"
    cells = sheet.texts(source)
    if source == "lifecycle":
        roles = [ROLES.get(fold(cell)) for cell in cells]
    else:  # Events such as "Doctor Start" name both.
        parts = {cell: station_and_role(cell) for cell in set(cells)}
        sheet = sheet.with_texts(station=[parts[cell][0] for cell in cells])
        roles = [parts[cell][1] for cell in cells]
    rows, times = rows_of(sheet, {"arrival": "arrival", "start": "timestamp"})
    moment = times["start"]
    if rows.kind == "date":
        rows = replace(rows, label=np.zeros_like(rows.label))
    starts, ends, arrives = (
        np.array([role == each for role in roles]) for each in ("start", "end", "arrival")
    )
    if source == "station" and not (starts.any() or ends.any()):
        raise ValueError(
            f"{sheet.place}: with one time in each row this is a log of events, but no column says "
            "'start' and 'complete'. If one does so in other words, change those; and if there is "
            "a second time, name it with --column end=NAME"
        )
    if not (starts.any() and ends.any()):
        raise ValueError(
            f"{sheet.place}: a log of events needs a 'start' row and a 'complete' row for each "
            f"visit, but {quoted(sheet.sources[source])} has only "
            f"{', '.join(map(quoted, list(dict.fromkeys(cells))[:6]))}"
        )
    sheet.reject({UNPAIRED: (starts | ends) & np.isnan(moment)}, lambda *_: "timestamp is empty")
    arrives &= ~np.isnan(moment)
    others = np.flatnonzero(~(starts | ends | arrives))
    sheet.warn(others, "an event is no start, completion or arrival", "it is left out")

    station = numbered(sheet.texts("station"))
    order = np.lexsort((starts, moment, station, rows.who, rows.label))
    order = order[(starts | ends)[order]]
    keys = np.column_stack([rows.label, rows.who, station])[order]
    fresh = np.diff(keys, axis=0, prepend=-1).any(axis=1)
    pairs, begun, ended = [], None, None
    for row, new, is_start in zip(
        order.tolist(), fresh.tolist(), starts[order].tolist(), strict=True
    ):
        if new:
            begun = ended = None
        if is_start and ended is not None and moment[ended] == moment[row]:
            pairs.append((row, ended))  # a visit of no length, whose end was sorted first
            ended = None
        elif is_start:
            begun = row
        elif begun is None:
            ended = row
        else:
            pairs.append((begun, row))
            begun = None
    if not pairs:
        raise ValueError(f"{sheet.place}: no start has a completion for that customer and station")
    rows.reject(np.setdiff1d(order, pairs), UNPAIRED)

    first, last = np.array(sorted(pairs)).T
    arrival = np.fmin(times["arrival"], _latest_before(rows, moment, arrives))
    rows = replace(rows, arrival=arrival, start=moment).only(first)
    return replace(rows, minutes=moment[last] - moment[first])


def _latest_before(rows: Rows, moment: Floats, marked: Array) -> Floats:
    """For each event, the time of that customer's latest marked one, if it is within a day."""
    order = np.lexsort((~marked, moment, rows.who, rows.label))
    source = order[np.maximum.accumulate(np.where(marked[order], np.arange(len(order)), 0))]
    same = (rows.who[source] == rows.who[order]) & (rows.label[source] == rows.label[order])
    same &= marked[source] & (moment[order] - moment[source] < MINUTES_A_DAY / 2)
    latest = np.full(len(order), np.nan)
    latest[order[same]] = moment[source[same]]
    return latest

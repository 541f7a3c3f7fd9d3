"""A table's rows as arrays: their days, their customers and their times."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from servicegym.common.arrays import Array, Floats, Ints
from servicegym.common.sheets import Sheet, Times
from servicegym.common.sheets.moments import MINUTES_A_DAY, is_military, spelling
from servicegym.common.sheets.sheet import numbered
from servicegym.common.text import fold, quoted

UNFINISHED = "a visit has no start or no end"
UNPAIRED = "a start has no completion, or a completion no start"
"""Some customers leave before they are seen, so many such rows may be left out."""

_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)(s|r|rs|(s|nes|rs|ur)?day)?")


@dataclass(frozen=True)
class Rows:
    """A table's visits, in arrays with an entry for each.

    Attributes:
        sheet: The table.
        index: The row of each visit in it; in a log of events, that of its start.
        label: Its day by the day and date columns, numbered from 0.
        who: Its customer's name, numbered from 0.
        arrival: NaN where the table has none.
        start: NaN throughout if the table gives only durations.
        minutes: How long it took.
        kind: What the times count from: "minutes" from opening, "clock" from midnight, or
            "date" from some midnight before them all.
        midnight: That midnight, or the one of its date, as `Times` counts it. NaN without dates.
    """

    sheet: Sheet
    index: Ints
    label: Ints
    who: Ints
    arrival: Floats
    start: Floats
    minutes: Floats
    kind: str
    midnight: Floats

    @property
    def timed(self) -> bool:
        return not np.isnan(self.start[0])

    def only(self, which: Array) -> "Rows":
        arrays = ("index", "label", "who", "arrival", "start", "minutes", "midnight")
        return replace(self, **{name: getattr(self, name)[which] for name in arrays})

    def cell(self, visit: int, column: str) -> str:
        """A visit's cell in quotes, for a message."""
        return quoted(self.sheet.texts(column)[self.index[visit]])

    def reject(
        self, visits: Ints, reason: str, explain: Callable[[int], str] | None = None
    ) -> None:
        """Reject those visits' rows, if there are any. `explain` words the fault of one."""
        if len(visits):
            first = int(visits[self.index[visits].argmin()])
            marked = np.isin(np.arange(len(self.sheet)), self.index[visits])
            self.sheet.reject({reason: marked}, lambda *_: explain(first) if explain else reason)


def rows_of(sheet: Sheet, sources: Mapping[str, str]) -> tuple[Rows, dict[str, Floats]]:
    """Every row's day, customer and arrival; and the times in the columns named by `sources`."""
    label, blank = np.zeros(len(sheet), np.int64), np.full(len(sheet), np.nan)
    for column in {"day", "date"} & set(sheet.columns):
        label = label * len(sheet) + numbered(sheet.texts(column, required=True), _day_key)
    _, firsts, label = np.unique(label, return_index=True, return_inverse=True)
    who = numbered(sheet.texts("customer", required=True), _key)
    times, kind, origin = _times_of(sheet, sources)
    midnight = np.full(len(sheet), origin) if kind == "date" else _dates(sheet)
    in_order, index = firsts.argsort().argsort()[label], np.arange(len(sheet))
    return Rows(sheet, index, in_order, who, times["arrival"], blank, blank, kind, midnight), times


def _dates(sheet: Sheet) -> Floats:
    """Each row's date, if its column has dates. As a label of days, it may hold anything."""
    column = "date" if "date" in sheet.columns else "day"
    try:
        found = sheet.afresh(range(len(sheet))).times(column) if column in sheet.columns else None
        if found and found.kind == "date":
            return found.wall // MINUTES_A_DAY * MINUTES_A_DAY
    except ValueError:
        if sheet.source.since or sheet.source.until:
            raise
    return np.full(len(sheet), np.nan)


def _times_of(sheet: Sheet, sources: Mapping[str, str]) -> tuple[dict[str, Floats], str, float]:
    """Those columns' times by the clock on the wall, from one origin; their kind; and that origin.

    Where the clocks change in the course of a row, it keeps to the clock of its first time.
    """
    times, kinds = {}, {}
    # Beside 0845 in another column, 1015 can only be a clock time.
    military = any(is_military(sheet.texts(column)) for column in sources.values())
    first_offset = np.full(len(sheet), np.nan)
    for name, column in sources.items():
        times[name] = np.full(len(sheet), np.nan)
        if column in sheet.columns:
            found = sheet.times(column, bare="clock" if military else "minutes")
            offset = found.utc_offset + found.wall - found.minutes
            first_offset = np.where(np.isnan(first_offset), offset, first_offset)
            change = (offset - first_offset).round()
            times[name] = found.wall - np.where(np.abs(change) <= 60, change, 0)
            if name != "arrival" and _are_dates_alone(found):
                raise ValueError(
                    f"{sheet.place}: {quoted(sheet.sources[column])} has dates but no times of "
                    f"day; name the column that has them with --column {column}=NAME"
                )
            if not np.isnan(found.minutes).all():
                kinds[name] = found.kind
    bare = [name for name, kind in kinds.items() if kind == "minutes"]
    if len(bare) == len(kinds):
        sheet.reject(
            {"arrival is below 0": times["arrival"] < 0},
            lambda row, _: f"arrival {quoted(sheet.texts('arrival')[row])} must be at least 0",
        )
        return times, "minutes", 0
    if bare:
        raise ValueError(
            f"{sheet.place}: {quoted(sheet.sources[sources[bare[0]]])} has bare numbers, but "
            "another column has clock times; use one form"
        )
    dated = [name for name, kind in kinds.items() if kind == "date"]
    dated = dated or [name for name, kind in kinds.items() if kind == "weekday"]
    if not dated:
        return times, "clock", 0
    anchor = np.fmin.reduce([times[name] for name in dated])
    midnight = np.nanmin(anchor) // MINUTES_A_DAY * MINUTES_A_DAY
    for name in times.keys() - dated:
        half = MINUTES_A_DAY / 2
        times[name] = times[name] - (times[name] - anchor + half) // MINUTES_A_DAY * MINUTES_A_DAY
    return {name: each - midnight for name, each in times.items()}, kinds[dated[0]], midnight


def _are_dates_alone(times: Times) -> bool:
    """Whether more visits start or end at midnight than would by chance."""
    clock = times.minutes[~np.isnan(times.minutes)] % MINUTES_A_DAY
    return times.kind == "date" and len(clock) > 1 and not clock.any()


def _key(label: str) -> str:
    """One form for the ways of writing a customer or a day: 01 and 1.0, or Mon and Monday."""
    if whole := re.fullmatch(r"0*([0-9]+)(?:[.,]0+)?", label):
        return whole[1]
    weekday = _WEEKDAY.fullmatch(fold(label))
    return weekday[1] if weekday else fold(label)


def _day_key(label: str) -> Hashable:
    """As `_key`, where any time of day after a date is ignored."""
    found = spelling(label)
    return tuple(found.dates.items()) if found and found.dates else _key(label)
